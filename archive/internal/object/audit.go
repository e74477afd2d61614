package object

import (
	"encoding/binary"
	"io"

	"github.com/klauspost/compress/zstd"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// Entries of the audit log come before the records of a backup's object, in what Zstandard calls
// a skippable frame. So a reader of records passes over them, and they can be read without the records.
const (
	skippableMagic = 0x184d2a50
	frameHeader    = 8
)

// AuditFrame returns the start of an object that holds some entries; nothing if there are none.
func AuditFrame(rows []format.AuditRow) ([]byte, error) {
	if len(rows) == 0 {
		return nil, nil
	}
	var plain []byte
	for _, row := range rows {
		plain = binary.AppendUvarint(plain, uint64(row.Number))
		plain = append(binary.AppendUvarint(plain, uint64(len(row.Value))), row.Value...)
	}
	packer, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithWindowSize(window))
	if err != nil {
		return nil, err
	}
	frame := packer.EncodeAll(plain, make([]byte, frameHeader))
	binary.LittleEndian.PutUint32(frame, skippableMagic)
	binary.LittleEndian.PutUint32(frame[4:], uint32(len(frame)-frameHeader))
	return frame, packer.Close()
}

// ReadAuditFrame is the inverse of AuditFrame. The frame is the first Link.AuditBytes of an object.
func ReadAuditFrame(frame io.Reader) ([]format.AuditRow, error) {
	var header [frameHeader]byte
	if _, err := io.ReadFull(frame, header[:]); err != nil {
		return nil, err
	}
	if binary.LittleEndian.Uint32(header[:]) != skippableMagic {
		return nil, ErrMalformed
	}
	stream, err := zstd.NewReader(frame, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8*window))
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	plain, err := io.ReadAll(io.LimitReader(stream, MaxAuditBytes+1))
	if err != nil {
		return nil, err
	}
	var rows []format.AuditRow
	d := decoder{rest: plain, bad: len(plain) > MaxAuditBytes}
	for last := format.AuditNumber(0); len(d.rest) > 0 && !d.bad; {
		row := format.AuditRow{Number: format.AuditNumber(d.upTo(1 << 62)), Value: d.take(d.upTo(lsm.MaxValue))}
		d.bad = d.bad || row.Number <= last
		rows, last = append(rows, row), row.Number
	}
	if d.bad {
		return nil, ErrMalformed
	}
	return rows, nil
}

// MaxAuditBytes is the most that the entries in one object take before compression.
const MaxAuditBytes = 64 << 20
