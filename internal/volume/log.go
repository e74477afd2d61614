package volume

import (
	"errors"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A commit block may name a log: blocks in its leader's claim, to which the commits that follow it are
// appended, for as long as they are small. Each record holds a whole commit, and the items that it adds.
// The next commit block has all those items in a segment, and the log then starts again.
//
// Each block of a record is stored twice, side by side, so that one request writes it all.

// ErrLogGap means that a record is missing though a later one is there. A power cut cannot do that.
var ErrLogGap = errors.New("the log of the last commits is damaged; stop all nodes, and run scoutctl check --repair")

// A LogWriter appends to the log of one commit block. The zero LogWriter has no room.
type LogWriter struct {
	vol  *Volume
	free blockdev.Extent
}

// NewLogWriter returns a writer for the log of a commit block. That must be durable before the first Append.
func (v *Volume) NewLogWriter(c *format.Commit) LogWriter { return LogWriter{vol: v, free: c.Log} }

// Append writes a record, unless there is no room for it. The caller flushes.
func (w *LogWriter) Append(c *format.Commit, items lsm.Batch) (written bool, err error) {
	parts := format.SplitLogRecord(c, items)
	count := 2 * uint64(len(parts))
	if count > w.free.Count {
		return false, nil
	}
	blocks, at := blockdev.Buffer(int(count)), w.free.Start
	for i := range count {
		w.vol.seal(blocks[i*blockdev.BlockSize:][:blockdev.BlockSize], format.KindLog, at+blockdev.BlockNo(i), c.Number, parts[i/2].Encode())
	}
	w.free = blockdev.Extent{Start: at + blockdev.BlockNo(count), Count: w.free.Count - count}
	return true, w.vol.Meta.WriteAt(blocks, at)
}

// ReadLog returns the last commit that follows from a commit block, which may be that itself,
// and the items that are in no segment. With ErrLogGap it returns what precedes the gap.
func (v *Volume) ReadLog(base format.Commit) (last format.Commit, items lsm.Batch, err error) {
	parts, err := v.readLogParts(&base)
	if err != nil {
		return base, nil, err
	}
	last = base
	for {
		c, added, taken := format.JoinLogRecord(parts, last.Number+1)
		if taken == 0 {
			break
		}
		last, items, parts = c, append(items, added...), parts[taken:]
	}
	// The next record may be torn. No later one was begun before that was durable.
	for _, p := range parts {
		if p.Number > last.Number+1 {
			return last, items, ErrLogGap
		}
	}
	return last, items, nil
}

// readLogParts returns what each pair of a log's blocks holds: the zero part, if nothing that follows the commit block.
func (v *Volume) readLogParts(base *format.Commit) ([]format.LogPart, error) {
	parts := make([]format.LogPart, base.Log.Count/2)
	if len(parts) == 0 {
		return nil, nil
	}
	blocks := blockdev.Buffer(2 * len(parts))
	failed := v.Meta.ReadAt(blocks, base.Log.Start) != nil
	unread := make([]int, len(parts))
	for i := range 2 * len(parts) {
		block, at := blocks[i*blockdev.BlockSize:][:blockdev.BlockSize], base.Log.Start+blockdev.BlockNo(i)
		if failed {
			if err := v.Meta.ReadAt(block, at); err != nil {
				unread[i/2]++
				if unread[i/2] == 2 {
					return nil, fmt.Errorf("log block %d: %w", at, err)
				}
				continue
			}
		}
		payload, err := v.verifyHeader(block, format.KindLog, at)
		if err != nil {
			continue
		}
		// After a torn write one copy may be left from before the log started again.
		if p, err := format.ParseLogPart(payload); err == nil && p.Term == base.Term && p.Number > max(base.Number, parts[i/2].Number) {
			parts[i/2] = p
		}
	}
	return parts, nil
}
