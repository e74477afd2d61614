package node

import (
	"errors"

	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A commit is one frozen transaction on its way to the device.
type commit struct {
	*Committer
	txn *txn.Txn

	// Its items are in segments or, if they are few and somebody waits, in logged, for the leader's log.
	segments []lsm.Segment
	logged   lsm.Batch
	mayLog   bool
	// unflushed is set while the commit has written something that a crash could lose.
	unflushed bool
}

// run makes a transaction durable, in an order that a crash may cut at any point.
//
// Steps 1 and 2 write only where no commit points yet, apart from overwrites of file data in
// place. Step 3 makes it all a part of the volume at once. Were it to come before the flush, a
// crash could leave the volume with a segment that was never written, or a file with blocks
// that still hold another file's bytes. The leader's own flush is no substitute: the leader may
// be on another host, and its flush need not cover this host's writes.
func (c *commit) run(items []lsm.Item) (err error) {
	c.mayLog = c.txn.Syncers > 0 && c.roots.newest.Load().GetTakesItems()
	// 1. Write the items, unless they go to the log, and finish writing the file data.
	if err := c.write(items); err != nil {
		return err
	}
	if len(c.txn.Changes) > 0 {
		// Other nodes' commits wait from here on, so this follows the bulk of the work.
		merged, unlock, failure := c.merge(c.txn)
		if failure != nil {
			return failure
		}
		defer func() {
			if err == nil {
				unlock()
			}
		}()
		if err := c.write(new(txn.Encoder).Encode(merged)); err != nil {
			return err
		}
	}
	for {
		// 2. Flush all that.
		if c.unflushed {
			if err := c.meta.Flush(); err != nil {
				return err
			}
		}
		// 3. Have the leader commit the items, with the extents that were used and freed.
		reply, err := c.segmentSpace.space.exchange(c.request(), pool.Ordinary)
		if err != nil || !reply.GetDeclined() {
			return err
		}
		if err := c.stopLogging(); err != nil {
			return err
		}
	}
}

// write is step 1 for some items, which rank above those before them.
func (c *commit) write(items []lsm.Item) error {
	var unflushedData bool
	err := c.writes.Run(func() error { return c.add(items) }, func() (err error) {
		unflushedData, err = c.data.Drain()
		return err
	})
	c.unflushed = c.unflushed || unflushedData
	return err
}

func (c *commit) add(items []lsm.Item) error {
	if c.mayLog && len(items) <= leaderpb.MaxLoggedBytes/format.KeySize {
		if logged := c.logged.Append(items); len(logged) <= leaderpb.MaxLoggedBytes {
			c.logged = logged
			return nil
		}
	}
	if err := c.stopLogging(); err != nil {
		return err
	}
	return c.writeSegments(items)
}

// stopLogging writes the items that were meant for the log to a segment.
func (c *commit) stopLogging() error {
	items, err := c.logged.Items()
	if err != nil {
		return err
	}
	c.logged, c.mayLog = nil, false
	return c.writeSegments(items)
}

// writeSegments writes one segment, or several if free space is in small pieces.
func (c *commit) writeSegments(items []lsm.Item) error {
	if len(items) == 0 {
		return nil
	}
	seg, err := c.store.Write(items, c.segmentSpace.within(commitSpaceTimeout))
	if err == nil {
		c.segments, c.unflushed = append(c.segments, seg), true
	}
	if !errors.Is(err, pool.ErrFragmented) || len(items) == 1 {
		return err
	}
	if err := c.writeSegments(items[:len(items)/2]); err != nil {
		return err
	}
	return c.writeSegments(items[len(items)/2:])
}

// request also asks for metadata space if the pool is low, which spares the next commit a request.
func (c *commit) request() *leaderpb.CommitRequest {
	req := &leaderpb.CommitRequest{Segments: segmentRecords(c.segments), Items: c.logged, LastSeq: uint64(c.txn.LastSeq), Freed: c.txn.Freed}
	for e := range c.txn.Used.All() {
		req.Used = append(req.Used, leaderpb.FromExtent(e))
	}
	if len(c.logged) == 0 && c.segmentSpace.space.pool.Available(format.Meta) < metaRefill/4 {
		req.Pools = []*leaderpb.PoolRequest{{Want: metaRefill}}
	}
	return req
}

func segmentRecords(segments []lsm.Segment) [][]byte {
	out := make([][]byte, len(segments))
	for i, seg := range segments {
		out[i] = seg.Append(nil)
	}
	return out
}
