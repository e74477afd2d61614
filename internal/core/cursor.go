package core

import (
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Cursor is a place in a volume's changes. It serves queries with and without
// Data, on any node, and can be stored as it is.
type Cursor string

var (
	// ErrBadCursor means that a string is not a cursor.
	ErrBadCursor = errors.New("malformed cursor")
	// ErrForeignCursor means that a cursor came from another volume.
	ErrForeignCursor = errors.New("the cursor is from another volume")
)

// A cursor is the start of the volume id, three numbers and a checksum, so that
// one that was cut short or mistyped is never taken for another place.
const (
	cursorVolume = 8
	cursorBody   = cursorVolume + 3*8
	cursorSize   = cursorBody + 4
)

var cursorText = base32.NewEncoding("0123456789abcdefghjkmnpqrstvwxyz").WithPadding(base32.NoPadding)

func newCursor(volume VolumeID, at posix.Cursor) Cursor {
	p := append(make([]byte, 0, cursorSize), volume[:cursorVolume]...)
	for _, n := range []uint64{uint64(at.Seq), uint64(at.Ino), uint64(at.Began)} {
		p = binary.BigEndian.AppendUint64(p, n)
	}
	return Cursor(cursorText.EncodeToString(binary.BigEndian.AppendUint32(p, crc32.ChecksumIEEE(p))))
}

func (c Cursor) parse(volume VolumeID) (at posix.Cursor, err error) {
	if c == "" {
		return at, nil
	}
	p, err := cursorText.DecodeString(string(c))
	if err != nil || len(p) != cursorSize || binary.BigEndian.Uint32(p[cursorBody:]) != crc32.ChecksumIEEE(p[:cursorBody]) {
		return at, fmt.Errorf("%w %.80q: pass one exactly as it was printed", ErrBadCursor, string(c))
	}
	if [cursorVolume]byte(p) != [cursorVolume]byte(volume[:]) {
		return at, ErrForeignCursor
	}
	u := func(i int) uint64 { return binary.BigEndian.Uint64(p[cursorVolume+8*i:]) }
	at.Seq, at.Ino, at.Began = format.Seq(u(0)), Ino(u(1)), format.Seq(u(2))
	return at, nil
}
