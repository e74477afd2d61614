package object

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"

	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// window is how far back the compression looks, and so what a reader must keep.
	window = 1 << 20
	// maxRecord is enough for an inode with millions of names.
	maxRecord = 1 << 30
)

// A Namespace builds an object of a stored namespace: a Zstandard stream of
// records, each after its length, and then a link to the object before.
type Namespace struct {
	buf     bytes.Buffer
	stream  *zstd.Encoder
	records int
}

// NewNamespace returns one with no records.
func NewNamespace() (*Namespace, error) {
	n := &Namespace{}
	var err error
	n.stream, err = zstd.NewWriter(&n.buf, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(window))
	return n, err
}

// Add appends records.
func (n *Namespace) Add(records []format.Record) error {
	var p []byte
	for i := range records {
		row := records[i].Encode()
		if len(row) > maxRecord {
			return fmt.Errorf("inode %d has too many names to store", records[i].Ino)
		}
		p = append(binary.AppendUvarint(p, uint64(len(row))), row...)
	}
	n.records += len(records)
	_, err := n.stream.Write(p)
	return err
}

// Size returns the number of records, and about how long the object is so far.
func (n *Namespace) Size() (records, bytes int) { return n.records, n.buf.Len() }

// Finish returns the object.
func (n *Namespace) Finish(link *Link) ([]byte, error) {
	err := n.stream.Close()
	return append(n.buf.Bytes(), withFooter(link.encode(), chainMagic)...), err
}

// ReadRecords passes each record of what comes before an object's tail, with its row.
func ReadRecords(body io.Reader, each func(r *format.Record, row []byte) error) error {
	stream, err := zstd.NewReader(body, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8*window))
	if err != nil {
		return err
	}
	defer stream.Close()
	for in := bufio.NewReader(stream); ; {
		length, err := binary.ReadUvarint(in)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		row, err := io.ReadAll(io.LimitReader(in, int64(min(length, maxRecord))))
		if err != nil {
			return err
		}
		record, err := format.ParseRecord(row)
		if err != nil || uint64(len(row)) != length {
			return fmt.Errorf("a record of the namespace: %w", format.ErrMalformed)
		}
		if err := each(&record, row); err != nil {
			return err
		}
	}
}
