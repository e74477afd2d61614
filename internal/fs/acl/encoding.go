package acl

import (
	"encoding/binary"
	"math"
	"syscall"
)

// The attribute is a version, then for each entry a tag, permissions and an id,
// all little-endian.
const (
	version    = 2
	headerSize = 4
	entrySize  = 8
	noID       = math.MaxUint32
)

// Parse decodes an attribute's value, and returns EINVAL unless Linux would
// accept it. A header with no entries gives an empty ACL, which asks for the
// attribute's removal.
func Parse(b []byte) (ACL, error) {
	if len(b) < headerSize || (len(b)-headerSize)%entrySize != 0 || binary.LittleEndian.Uint32(b) != version {
		return nil, syscall.EINVAL
	}
	a := make(ACL, 0, len(b)/entrySize)
	for b = b[headerSize:]; len(b) > 0; b = b[entrySize:] {
		e := Entry{Tag: Tag(binary.LittleEndian.Uint16(b)), Perm: uint32(binary.LittleEndian.Uint16(b[2:]))}
		if e.Tag.named() {
			e.ID = binary.LittleEndian.Uint32(b[4:])
		}
		a = append(a, e)
	}
	if len(a) > 0 && !a.valid() {
		return nil, syscall.EINVAL
	}
	return a, nil
}

// valid requires the tags in order. Like Linux, it lets named entries come in
// any order of ids, and repeat.
func (a ACL) valid() bool {
	var seen, last Tag
	for _, e := range a {
		inOrder := e.Tag > last || e.Tag == last && e.Tag.named()
		if !e.Tag.known() || !inOrder || e.Perm > rwx || e.ID == noID {
			return false
		}
		seen, last = seen|e.Tag, e.Tag
	}
	required := Owner | OwningGroup | Other
	if seen&(User|Group) != 0 {
		required |= Mask
	}
	return seen&required == required
}

// Encode returns the attribute's value.
func (a ACL) Encode() []byte {
	b := binary.LittleEndian.AppendUint32(make([]byte, 0, headerSize+len(a)*entrySize), version)
	for _, e := range a {
		if !e.Tag.named() {
			e.ID = noID
		}
		b = binary.LittleEndian.AppendUint16(b, uint16(e.Tag))
		b = binary.LittleEndian.AppendUint16(b, uint16(e.Perm))
		b = binary.LittleEndian.AppendUint32(b, e.ID)
	}
	return b
}
