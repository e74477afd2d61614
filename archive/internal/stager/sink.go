package stager

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A frame is a frame of an object, and the job that needs it.
type frame struct {
	object.Frame
	object format.ObjectID
	label  format.Label
	job    *job
}

func (f frame) compare(o frame) int {
	return cmp.Or(bytes.Compare(f.object[:], o.object[:]), cmp.Compare(f.At, o.At))
}

// continues reports whether one request should read both prev and f.
func (f frame) continues(prev frame) bool {
	return f.object == prev.object && f.At >= prev.Next() && f.At-prev.Next() <= object.MaxGap
}

// A sink takes a range of an object, and puts its frames in their spans. A span
// is complete only when all its frames have passed their checksums.
type sink struct {
	frames   []frame // still to come
	at       uint64  // in the object
	complete func(*job)
	progress func()
	// err is the first wrong checksum. It spoils only that frame's span.
	err error

	hasher *object.FrameHasher
	stored [object.SumSize]byte
}

func newSink(frames []frame, complete func(*job), progress func()) *sink {
	return &sink{frames: frames, at: frames[0].At, complete: complete, progress: progress, hasher: object.NewFrameHasher()}
}

func (s *sink) Write(p []byte) (int, error) {
	s.progress()
	for rest := p; len(rest) > 0 && len(s.frames) > 0; {
		n := s.take(s.frames[0], rest)
		rest = rest[n:]
		s.at += uint64(n)
		if s.at == s.frames[0].Next() {
			s.verify(s.frames[0])
			s.frames = s.frames[1:]
		}
	}
	return len(p), nil
}

// take uses the start of p for the gap before a frame, its data or its checksum.
func (s *sink) take(f frame, p []byte) int {
	switch {
	case s.at < f.At:
		return int(min(uint64(len(p)), f.At-s.at))
	case s.at < f.At+f.Length:
		return copy(f.data()[s.at-f.At:], p)
	}
	return copy(s.stored[s.at-f.At-f.Length:], p)
}

func (f frame) data() []byte {
	// The last frame of a cut file's base may reach past the end of the span.
	from := f.Offset - f.job.Offset
	return f.job.buffer(from + f.Length)[from:]
}

func (s *sink) verify(f frame) {
	j := f.job
	if !s.hasher.Matches(s.stored[:], f.label, f.Offset, f.data()) {
		s.err = cmp.Or(s.err, fmt.Errorf("object %s: wrong checksum for inode %d at offset %d", f.object, j.ino, f.Offset))
	} else {
		j.framesLeft--
		if j.framesLeft == 0 {
			s.complete(j)
		}
	}
}
