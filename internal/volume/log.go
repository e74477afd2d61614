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

// ErrLogGap means that a record is missing though a later one is there, or that the device reports its blocks as bad.
// A power cut does neither.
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
	parts, unread := v.readLogParts(&base)
	last = base
	for {
		c, added, taken := format.JoinLogRecord(parts, last.Number+1)
		if taken == 0 {
			break
		}
		last, items, parts, unread = c, append(items, added...), parts[taken:], unread[taken:]
	}
	// The next record may have been acknowledged, if it is only unreadable. The blocks beyond it hold nothing that was.
	for _, err := range unread[:recordLength(parts, last.Number+1)] {
		switch {
		case blockdev.IsBadBlock(err):
			return last, items, ErrLogGap
		case err != nil:
			return base, nil, err
		}
	}
	// It may also be torn. No later one was begun before it was durable.
	for _, p := range parts {
		if p.Number > last.Number+1 {
			return last, items, ErrLogGap
		}
	}
	return last, items, nil
}

// recordLength returns how many of the parts the record of a commit would take, by the first of them.
func recordLength(parts []format.LogPart, number uint64) int {
	if len(parts) == 0 || parts[0].Number != number {
		return min(len(parts), 1)
	}
	return int(min(parts[0].Following, uint64(len(parts)-1))) + 1
}

// readLogParts returns what each pair of a log's blocks holds: the zero part, if nothing that
// follows the commit block. It also returns why, for each pair of which neither block can be read.
func (v *Volume) readLogParts(base *format.Commit) (parts []format.LogPart, unread []error) {
	parts, unread = make([]format.LogPart, base.Log.Count/2), make([]error, base.Log.Count/2)
	if len(parts) == 0 {
		return nil, nil
	}
	blocks := blockdev.Buffer(2 * len(parts))
	failed := v.Meta.ReadAt(blocks, base.Log.Start) != nil
	for i := range parts {
		var failures []error
		for _, n := range []int{2 * i, 2*i + 1} {
			block, at := blocks[n*blockdev.BlockSize:][:blockdev.BlockSize], base.Log.Start+blockdev.BlockNo(n)
			if failed {
				if err := v.Meta.ReadAt(block, at); err != nil {
					failures = append(failures, fmt.Errorf("log block %d: %w", at, err))
					continue
				}
			}
			// After a torn write one copy may be left from before the log started again.
			if p := v.parseLogBlock(block, at); p.Term == base.Term && p.Number > max(base.Number, parts[i].Number) {
				parts[i] = p
			}
		}
		if len(failures) == 2 {
			// The pair counts as damaged only if both blocks do.
			unread[i] = failures[0]
			if blockdev.IsBadBlock(failures[0]) {
				unread[i] = failures[1]
			}
		}
	}
	return parts, unread
}

// parseLogBlock returns the zero part for a block that holds none.
func (v *Volume) parseLogBlock(block []byte, at blockdev.BlockNo) format.LogPart {
	payload, err := v.verifyHeader(block, format.KindLog, at)
	if err != nil {
		return format.LogPart{}
	}
	p, err := format.ParseLogPart(payload)
	if err != nil {
		return format.LogPart{}
	}
	return p
}
