package changes

import (
	"encoding/base32"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Token is a Cursor as users see it. It serves queries with and without
// Data, on any node, and can be stored as it is.
type Token string

var (
	// ErrBadToken means that a string is not a cursor.
	ErrBadToken = errors.New("malformed cursor")
	// ErrForeignToken means that a cursor came from another volume.
	ErrForeignToken = errors.New("the cursor is from another volume")
)

// A token is the start of the volume id, three numbers and a checksum, so that
// one that was cut short or mistyped is never taken for another place.
const (
	tokenVolume = 8
	tokenBody   = tokenVolume + 3*8
	tokenSize   = tokenBody + 4
)

var tokenText = base32.NewEncoding("0123456789abcdefghjkmnpqrstvwxyz").WithPadding(base32.NoPadding)

// Token returns the cursor as users of a volume see it.
func (at Cursor) Token(volume blockdev.VolumeID) Token {
	p := append(make([]byte, 0, tokenSize), volume[:tokenVolume]...)
	for _, n := range []uint64{uint64(at.Seq), uint64(at.Ino), uint64(at.Began)} {
		p = binary.BigEndian.AppendUint64(p, n)
	}
	return Token(tokenText.EncodeToString(binary.BigEndian.AppendUint32(p, crc32.ChecksumIEEE(p))))
}

// Parse returns the cursor that a token of a volume stands for. The empty token is the start.
func (c Token) Parse(volume blockdev.VolumeID) (at Cursor, err error) {
	if c == "" {
		return at, nil
	}
	p, err := tokenText.DecodeString(string(c))
	if err != nil || len(p) != tokenSize || binary.BigEndian.Uint32(p[tokenBody:]) != crc32.ChecksumIEEE(p[:tokenBody]) {
		return at, fmt.Errorf("%w %.80q: pass one exactly as it was printed", ErrBadToken, string(c))
	}
	if [tokenVolume]byte(p) != [tokenVolume]byte(volume[:]) {
		return at, ErrForeignToken
	}
	u := func(i int) uint64 { return binary.BigEndian.Uint64(p[tokenVolume+8*i:]) }
	at.Seq, at.Ino, at.Began = format.Seq(u(0)), format.Ino(u(1)), format.Seq(u(2))
	return at, nil
}
