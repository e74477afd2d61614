// Package metrics counts what one node does, for scoutctl and for Prometheus.
//
// Counting is always on. It is a few atomic additions, with no lock, allocation
// or lookup, and the caller brings the times. A Snapshot reads the counters one
// by one, so it is not of one moment, but no total in it ever falls.
package metrics

import (
	"sync/atomic"
	"time"
)

// Counters belong to one node. The zero value is ready to use.
type Counters struct {
	ops [opKinds]opCounters

	// BytesRead and BytesWritten are file data, an agent's own included.
	BytesRead, BytesWritten atomic.Uint64
	// SharedChanges is the names made and the writes, in inodes that the node shared with others.
	SharedChanges atomic.Uint64
	// BadBlocks is the blocks of file data that the node has found bad, and HealedBlocks those that it has replaced from a copy.
	BadBlocks, HealedBlocks atomic.Uint64
	Commits                 Histogram
	// LockWaits are for a lock, StageWaits for offline data, and RoomWaits for files to be released.
	LockWaits, StageWaits, RoomWaits WaitCounter
	Archived, Released, Staged       TransferCounter
}

// A Snapshot is a node's counters since it joined.
type Snapshot struct {
	// Uptime is by the node's own clock, and so is what to divide by for a rate.
	Uptime time.Duration
	// Ops has every kind of request from the kernel, always in the same order.
	Ops                              []OpCount
	BytesRead, BytesWritten          uint64
	SharedChanges                    uint64
	BadBlocks, HealedBlocks          uint64
	Commits                          Timing
	LockWaits, StageWaits, RoomWaits Waits
	Archived, Released, Staged       Amount
	// Memory is not from the counters; the client adds it.
	Memory Memory
}

// Memory is the state of a node's memory tier, in bytes. It has the fields of memtier.Stats.
type Memory struct{ Size, Limit, Allowed, Hits, Misses uint64 }

// Snapshot reads the counters.
func (c *Counters) Snapshot(uptime time.Duration) Snapshot {
	s := Snapshot{
		Uptime: uptime, BytesRead: c.BytesRead.Load(), BytesWritten: c.BytesWritten.Load(), Commits: c.Commits.read(),
		SharedChanges: c.SharedChanges.Load(), LockWaits: c.LockWaits.read(), StageWaits: c.StageWaits.read(), RoomWaits: c.RoomWaits.read(),
		BadBlocks: c.BadBlocks.Load(), HealedBlocks: c.HealedBlocks.Load(),
		Archived: c.Archived.read(), Released: c.Released.read(), Staged: c.Staged.read(),
	}
	for op := range opKinds {
		s.Ops = append(s.Ops, c.ops[op].read(op))
	}
	return s
}

// Operations returns how many requests of all kinds the node has answered.
func (s *Snapshot) Operations() (total uint64) {
	for _, op := range s.Ops {
		total += op.Count
	}
	return total
}

// A TransferCounter counts files on their way between tiers. Bytes count as they move, and a file once all of it has.
type TransferCounter struct{ files, bytes atomic.Uint64 }

// An Amount is a reading of a TransferCounter.
type Amount struct{ Files, Bytes uint64 }

// Add counts what has moved.
func (c *TransferCounter) Add(a Amount) {
	c.files.Add(a.Files)
	c.bytes.Add(a.Bytes)
}

func (c *TransferCounter) read() Amount { return Amount{c.files.Load(), c.bytes.Load()} }

// A WaitCounter counts those who wait for one kind of thing.
type WaitCounter struct {
	waiting atomic.Int64
	ended   Histogram
}

// Waits is a reading of a WaitCounter. Its Timing is of the waits that have ended.
type Waits struct {
	Timing
	Waiting int
}

// Enter begins a wait, and returns what to give to Leave.
func (c *WaitCounter) Enter() time.Time {
	c.waiting.Add(1)
	return time.Now()
}

// Leave ends a wait.
func (c *WaitCounter) Leave(entered time.Time) {
	c.ended.Observe(time.Since(entered))
	c.waiting.Add(-1)
}

func (c *WaitCounter) read() Waits { return Waits{c.ended.read(), int(c.waiting.Load())} }
