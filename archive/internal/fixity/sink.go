package fixity

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A copyReading is a reading of one copy, a part at a time.
type copyReading struct {
	*reading
	// parts has those that are left, and length is how much of them the file has.
	parts  []format.Part
	length uint64
}

// isOver is false for a copy that is damaged. Its other objects may be too, and a rebuild mends only what is recorded.
func (c *copyReading) isOver() bool { return len(c.parts) == 0 || c.ended && !c.damaged }

// addFrame takes a frame that has passed its checksum. A cut file has zeros from the cut on, which may be within a block.
func (c *copyReading) addFrame(ctx context.Context, offset uint64, data []byte) {
	if end := offset + uint64(len(data)); end < c.length || end == c.length && end == c.file.Size {
		c.add(ctx, offset, data)
		return
	}
	last := make([]byte, min(inode.BlocksTo(c.length)*blockdev.BlockSize, c.file.Size)-offset)
	copy(last, data[:c.length-offset])
	c.add(ctx, offset, last)
}

// A partReading is the reading of a copy's next part. After a failure it can go on from the frame that failed.
type partReading struct {
	copy   *copyReading
	label  format.Label
	frames []object.Frame // still to come
	// err is why the first of those was refused in the last read.
	err error
	// failed is set once the part has been given up.
	failed bool
}

func (c *copyReading) nextPart() *partReading {
	p := &c.parts[0]
	return &partReading{copy: c, label: p.Label(c.file.Ino), frames: object.Frames(p, format.Run{Length: c.length})}
}

func (p *partReading) isOver() bool { return len(p.frames) == 0 || p.failed }

func (p *partReading) fail(err error, damaged bool) {
	p.failed = true
	p.copy.fail(err, damaged)
}

// start and end bound what is left of the part in its object.
func (p *partReading) start() uint64 { return p.frames[0].At }
func (p *partReading) end() uint64   { return p.frames[len(p.frames)-1].Next() }

// A sink takes a range of an object, and gives the frames that pass their checksums to their readings.
type sink struct {
	ctx    context.Context
	hasher *object.FrameHasher
	// parts is those that are still to come. They are in the order of the object, and do not overlap.
	parts []*partReading
	// at is the place in the object, and partial is the beginning of a frame if a write ended within it.
	at      uint64
	partial []byte
}

func newSink(ctx context.Context, parts []*partReading, at uint64) *sink {
	return &sink{ctx: ctx, hasher: object.NewFrameHasher(), parts: parts, at: at}
}

// Write never fails, since a bad frame spoils only its own part.
func (s *sink) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0 && len(s.parts) > 0; {
		n := s.take(s.parts[0], rest)
		rest = rest[n:]
		s.at += uint64(n)
	}
	return len(p), nil
}

// take uses the start of p for the gap before a part's next frame, or for that frame.
func (s *sink) take(part *partReading, p []byte) int {
	f := part.frames[0]
	if s.at < f.At {
		return int(min(uint64(len(p)), f.At-s.at))
	}
	n := min(uint64(len(p)), f.Next()-s.at)
	stored := p[:n]
	if n < f.Next()-f.At {
		s.partial = append(s.partial, stored...)
		stored = s.partial
	}
	if s.at+n == f.Next() {
		s.deliver(part, f, stored)
		s.partial = s.partial[:0]
	}
	return int(n)
}

func (s *sink) deliver(part *partReading, f object.Frame, stored []byte) {
	part.err = nil
	if s.hasher.Matches(stored[f.Length:], part.label, f.Offset, stored[:f.Length]) {
		part.copy.addFrame(s.ctx, f.Offset, stored[:f.Length])
		part.frames = part.frames[1:]
	} else {
		part.err = fmt.Errorf("%w at offset %d", object.ErrBadFrame, f.Offset)
	}
	if part.err != nil || part.isOver() {
		s.parts = s.parts[1:]
	}
}
