package object

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/zeebo/blake3"
)

const (
	tableMagic  = "SCOUTOB1"
	backupMagic = "SCOUTNS1"
	footerSize  = 8 + SumSize + 8 // the tail's length, its checksum, the magic
)

// A Tail is the end of an object, which says what the rest is. One of its first two fields is set.
type Tail struct {
	// Table is for file data, and Link for a metadata backup.
	Table *Table
	Link  *Link
	// Start is where the tail begins.
	Start int64
}

func withFooter(tail []byte, magic string) []byte {
	sum := blake3.Sum256(tail)
	return append(append(binary.BigEndian.AppendUint64(tail, uint64(len(tail))), sum[:]...), magic...)
}

// ReadTail reads the tail of an object of the given size.
func ReadTail(r io.ReaderAt, size int64) (t Tail, err error) {
	if size < footerSize {
		return t, ErrMalformed
	}
	footer := make([]byte, footerSize)
	if _, err := r.ReadAt(footer, size-footerSize); err != nil {
		return t, err
	}
	length := binary.BigEndian.Uint64(footer)
	if length > uint64(min(MaxTable, size-footerSize)) {
		return t, ErrMalformed
	}
	p := make([]byte, length)
	t.Start = size - footerSize - int64(length)
	if _, err := r.ReadAt(p, t.Start); err != nil {
		return t, err
	}
	switch magic := string(footer[8+SumSize:]); {
	case blake3.Sum256(p) != [SumSize]byte(footer[8:]):
		err = ErrMalformed
	case magic == tableMagic:
		t.Table, err = parseTable(p)
	case magic == backupMagic:
		t.Link, err = parseLink(p)
	default:
		err = fmt.Errorf("%w, or is of a newer format (%q)", ErrMalformed, magic)
	}
	return t, err
}

// Magics returns what ends an object of file data, and one of a metadata backup.
func Magics() (data, backup string) { return tableMagic, backupMagic }
