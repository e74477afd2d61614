package encryption

import (
	"cmp"
	"io"
	"sync"
)

// batchSize is the most that is decrypted for one write.
const batchSize = 8 * chunkSize

var batches = sync.Pool{New: func() any { return new([batchSize]byte) }}

// A segment is some of an object's stored bytes, and their offset.
type segment struct {
	at    int64
	bytes []byte
}

// A source is the stored bytes that are at hand. It does no I/O, so an
// error from age is always about the bytes, and never about the repo.
type source struct {
	head, last segment
	// partial is the start of a chunk that an earlier write ended in, and arrived is the write under way.
	partial, arrived segment
}

// ReadAt implements io.ReaderAt. It ends at the first byte that is not at hand.
func (s *source) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		bytes := s.from(offset + int64(n))
		if len(bytes) == 0 {
			return n, io.EOF
		}
		n += copy(p[n:], bytes)
	}
	return n, nil
}

func (s *source) from(offset int64) []byte {
	for _, in := range [...]*segment{&s.head, &s.last, &s.partial, &s.arrived} {
		if offset >= in.at && offset < in.at+int64(len(in.bytes)) {
			return in.bytes[offset-in.at:]
		}
	}
	return nil
}

// A decrypter joins a driver, which writes a range as it arrives, to age, which reads at
// offsets. It takes stored bytes in order, and writes to dst each chunk that they complete.
type decrypter struct {
	source source
	plain  io.ReaderAt // it reads source
	dst    io.Writer
	// next and end bound the plain bytes that dst has yet to get.
	next, end int64
	// at is the offset of the next stored byte.
	at int64
	// damage is set once a chunk has failed. With drain, the rest is still taken, so that the driver checks all its pieces.
	damage error
	drain  bool
}

func (d *decrypter) Write(p []byte) (int, error) {
	d.source.arrived = segment{d.at, p}
	d.at += int64(len(p))
	whole := max(d.at-payloadAt, 0) / storedChunkSize
	err := d.deliver(min(d.end, whole*chunkSize))
	d.keepFrom(chunkAt(whole))
	if !d.drain {
		err = cmp.Or(err, d.damage)
	}
	return len(p), err
}

// keepFrom copies what has arrived of an unfinished chunk, since the driver will use its buffer again.
func (d *decrypter) keepFrom(chunk int64) {
	partial, arrived := &d.source.partial, d.source.arrived
	if partial.at != chunk {
		*partial = segment{chunk, partial.bytes[:0]}
	}
	before := min(max(chunk-arrived.at, 0), int64(len(arrived.bytes)))
	partial.bytes = append(partial.bytes, arrived.bytes[before:]...)
	d.source.arrived = segment{}
}

// deliver decrypts up to an offset. Its error is that of dst.
func (d *decrypter) deliver(upTo int64) error {
	if d.next >= upTo {
		return nil
	}
	batch := batches.Get().(*[batchSize]byte)
	defer batches.Put(batch)
	for d.next < upTo && d.damage == nil {
		want := min(upTo-d.next, batchSize-d.next%chunkSize)
		// The error says no more than the count, and may be the end of the object.
		n, _ := d.plain.ReadAt(batch[:want], d.next)
		if int64(n) < want {
			d.damage = errNotAuthentic
		}
		d.next += int64(n)
		if n == 0 {
			break
		}
		if _, err := d.dst.Write(batch[:n]); err != nil {
			return err
		}
	}
	return nil
}

// finish follows the last write, and delivers what is in the object's last chunk.
func (d *decrypter) finish() error {
	err := d.deliver(d.end)
	return cmp.Or(err, d.damage)
}
