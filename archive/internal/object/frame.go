package object

import (
	"bytes"
	"encoding/binary"
	"iter"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// FrameSize is the most data in a frame. No frame crosses a multiple of it in the file.
	FrameSize = 64 << 10
	// SumSize is the length of the checksum that follows a frame's data.
	SumSize = 32
	// MaxPack keeps packs small enough to repack, whatever the size of chunks.
	MaxPack = 256 << 20
	// MaxGap is the most bytes between frames that are read only to save a request.
	MaxGap = 512 << 10
)

// A Frame is some bytes of a file, and their place in an object.
type Frame struct {
	format.Run
	At uint64
}

// Next returns the place in the object after the frame and its checksum.
func (f Frame) Next() uint64 { return f.At + f.Length + SumSize }

// Cut yields a run in pieces that cross no multiple of size.
func Cut(r format.Run, size uint64) iter.Seq[format.Run] {
	return func(yield func(format.Run) bool) {
		for at := r.Offset; at < r.End(); {
			piece := format.Run{Offset: at, Length: min(size-at%size, r.End()-at)}
			if !yield(piece) {
				return
			}
			at = piece.End()
		}
	}
}

// storedSize returns how much of an object a run takes.
func storedSize(r format.Run) uint64 {
	if r.Length == 0 {
		return 0
	}
	return r.Length + SumSize*((r.End()-1)/FrameSize-r.Offset/FrameSize+1)
}

// Size returns how much of an object a part takes.
func Size(p *format.Part) (size uint64) {
	for _, r := range p.Runs {
		size += storedSize(r)
	}
	return size
}

// Frames returns those frames of a part that overlap a range of the file.
func Frames(p *format.Part, within format.Run) (frames []Frame) {
	at := p.At
	for _, r := range p.Runs {
		from := max(r.Offset, within.Offset/FrameSize*FrameSize)
		if r.End() > within.Offset && r.Offset < within.End() {
			next := at + storedSize(format.Run{Offset: r.Offset, Length: from - r.Offset})
			for piece := range Cut(format.Run{Offset: from, Length: r.End() - from}, FrameSize) {
				if piece.Offset >= within.End() {
					break
				}
				frames = append(frames, Frame{piece, next})
				next = frames[len(frames)-1].Next()
			}
		}
		at += storedSize(r)
	}
	return frames
}

// A FrameHasher computes the checksums of frames. It is not safe for concurrent use.
type FrameHasher struct {
	hasher *blake3.Hasher
	label  [24]byte
	actual [SumSize]byte
}

// NewFrameHasher returns a FrameHasher.
func NewFrameHasher() *FrameHasher { return &FrameHasher{hasher: blake3.New()} }

// Append appends the checksum of the data at an offset of a file.
func (h *FrameHasher) Append(sum []byte, ino format.Ino, version format.DataVersion, offset uint64, data []byte) []byte {
	for i, n := range [...]uint64{uint64(ino), uint64(version), offset} {
		binary.BigEndian.PutUint64(h.label[8*i:], n)
	}
	h.hasher.Reset()
	_, _ = h.hasher.Write(data) // a hash cannot fail
	_, _ = h.hasher.Write(h.label[:])
	return h.hasher.Sum(sum)
}

// Matches reports whether sum is the checksum of the data at an offset of a file.
func (h *FrameHasher) Matches(sum []byte, l format.Label, offset uint64, data []byte) bool {
	return bytes.Equal(sum, h.Append(h.actual[:0], l.Ino, l.Version, offset, data))
}
