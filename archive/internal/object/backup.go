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

// A BackupBuilder builds an object of a metadata backup: a Zstandard stream of
// records, each after its length, and then a link to the object before.
type BackupBuilder struct {
	buf     bytes.Buffer
	stream  *zstd.Encoder
	records int
}

// NewBackupBuilder returns a builder with no records.
func NewBackupBuilder() (*BackupBuilder, error) {
	b := &BackupBuilder{}
	var err error
	b.stream, err = zstd.NewWriter(&b.buf, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(window))
	return b, err
}

// Add appends records.
func (b *BackupBuilder) Add(records []format.BackupRecord) error {
	var p []byte
	for i := range records {
		row := records[i].Encode()
		if len(row) > maxRecord {
			return fmt.Errorf("inode %d has too many names to store", records[i].Ino)
		}
		p = append(binary.AppendUvarint(p, uint64(len(row))), row...)
	}
	b.records += len(records)
	_, err := b.stream.Write(p)
	return err
}

// Size returns the number of records, and about how long the object is so far.
func (b *BackupBuilder) Size() (records, bytes int) { return b.records, b.buf.Len() }

// Finish returns the object.
func (b *BackupBuilder) Finish(link *Link) ([]byte, error) {
	err := b.stream.Close()
	return append(b.buf.Bytes(), withFooter(link.encode(), backupMagic)...), err
}

// ReadRecords decodes the body of a metadata backup's object, which is all that comes
// before the tail. It passes each record to a function, with its encoded bytes.
func ReadRecords(body io.Reader, each func(r *format.BackupRecord, row []byte) error) error {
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
		record, err := format.ParseBackupRecord(row)
		if err != nil || uint64(len(row)) != length {
			return fmt.Errorf("a record of the namespace: %w", format.ErrMalformed)
		}
		if err := each(&record, row); err != nil {
			return err
		}
	}
}
