package sharing

import (
	"context"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxWriters bounds the writers whose strides a Holding follows.
const maxWriters = 1024

// A stride is the pattern of one writer's last writes.
type stride struct {
	offset, length, step uint64
	// run is how many writes in a row have had that length, and have followed each other by that step.
	run uint32
}

// follow returns the pattern after one more write.
func (s stride) follow(offset, length uint64) stride {
	next := stride{offset: offset, length: length, run: 1}
	if s.run == 0 || length != s.length || offset < s.offset+length {
		return next
	}
	next.step, next.run = offset-s.offset, 2
	if next.step == s.step {
		next.run = max(s.run, s.run+1)
	}
	return next
}

// LockBytes is LockName for some bytes of a file, of which the node has the given view.
//
// A writer, such as one open file, that keeps to a stride is also granted as many writes
// ahead as it has made so far. So a million writes take some thousands of requests.
func (h *Holding) LockBytes(ctx context.Context, file *format.Inode, writer, offset, length uint64) error {
	if len(h.writers) == maxWriters {
		clear(h.writers)
	}
	s := h.writers[writer].follow(offset, length)
	h.writers[writer] = s
	if h.bytes.Contains(blockdev.Extent{Start: blockdev.BlockNo(offset), Count: length}) {
		return nil
	}
	ranges := &leaderpb.Ranges{Start: offset, Length: length, Stride: s.step, Count: max(s.run-1, 1)}
	reply, err := h.ask(ctx, &leaderpb.SublockRequest{
		Ranges: ranges, File: &leaderpb.FileState{DataVersion: uint64(file.DataVersion), Size: file.Size},
	})
	if err != nil {
		return err
	}
	if reply.GetGranted() == 0 {
		return ErrUnshared
	}
	h.Start = reply.GetStart()
	for i := range min(reply.GetGranted(), ranges.GetCount()) {
		if granted, ok := ranges.At(i); ok {
			h.bytes.Add(granted)
		}
	}
	return nil
}
