package erasure

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"path"
	"path/filepath"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

const (
	placementTag = 'E'

	codecNone   = 0 // names files for Delete, and describes no object
	codecCauchy = 1

	maxObject = 1 << 56
)

// token is a random name for a write attempt, a set or a temporary file.
type token [8]byte

func newToken() token {
	var t token
	for t == (token{}) {
		_, _ = rand.Read(t[:]) // documented never to fail
	}
	return t
}

func (t token) String() string { return hex.EncodeToString(t[:]) }

func (t token) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

func (t *token) UnmarshalText(text []byte) error {
	raw, err := hex.DecodeString(string(text))
	if err != nil || len(raw) != len(t) {
		return fmt.Errorf("%.20q is not 16 hexadecimal digits", text)
	}
	*t = token(raw)
	return nil
}

// placement is a decoded repo.Placement.
type placement struct {
	codec        byte
	data, parity int
	first        int // the block that holds piece 0
	pod, cap     int
	cell         int // bytes of payload in a full cell
	size         int64
	attempt      token
	set          token
	temp         token  // only with codecNone: the temporary files meant, if any
	root         string // the set's template when the object was written
	sub          string // the scatter folder within each component
}

// placementHead is the fixed part of a placement, in the order of its bytes.
type placementHead struct {
	Tag, Codec                    uint8
	Data, Parity, First, Pod, Cap uint16
	Cell                          uint32
	Size                          int64
	Attempt, Set, Temp            token
	RootLen                       uint16
}

func (p placement) pieces() int { return p.data + p.parity }

func (p placement) encode() repo.Placement {
	head, _ := binary.Append(nil, binary.BigEndian, placementHead{ // a fixed-size struct cannot fail
		Tag: placementTag, Codec: p.codec,
		Data: uint16(p.data), Parity: uint16(p.parity), First: uint16(p.first), Pod: uint16(p.pod), Cap: uint16(p.cap),
		Cell: uint32(p.cell), Size: p.size, Attempt: p.attempt, Set: p.set, Temp: p.temp, RootLen: uint16(len(p.root)),
	})
	return append(append(head, p.root...), p.sub...)
}

func decodePlacement(raw []byte) (placement, error) {
	var h placementHead
	n, err := binary.Decode(raw, binary.BigEndian, &h)
	if err != nil || h.Tag != placementTag || len(raw) > repo.MaxPlacement || int(h.RootLen) > len(raw)-n {
		return placement{}, repo.ErrPlacement
	}
	p := placement{
		codec: h.Codec, data: int(h.Data), parity: int(h.Parity), first: int(h.First), pod: int(h.Pod), cap: int(h.Cap),
		cell: int(h.Cell), size: h.Size, attempt: h.Attempt, set: h.Set, temp: h.Temp,
		root: string(raw[n : n+int(h.RootLen)]), sub: string(raw[n+int(h.RootLen):]),
	}
	if !p.valid() {
		return placement{}, repo.ErrPlacement
	}
	return p, nil
}

func (p placement) valid() bool {
	if p.data < 1 || p.pieces() > config.MaxBlocks || p.first >= p.pieces() || !path.IsAbs(p.root) || !filepath.IsLocal(p.sub) {
		return false
	}
	return p.codec == codecNone || (p.codec == codecCauchy && p.temp == token{} &&
		p.slot()%alignment == 0 && p.slot()*p.pieces() <= maxStripe && p.size >= 0 && p.size <= maxObject)
}
