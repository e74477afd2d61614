package node

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Kind says what an operation may do, which decides when it is let in.
type Kind uint8

const (
	// Reading operations write nothing.
	Reading Kind = iota
	// Adding operations are refused when the metadata region is down to its reserve.
	Adding
	// Staging operations may use a quarter of the reserve, so that a full volume can still be read.
	Staging
	// Removing operations may use half of the reserve.
	Removing
	// WritingBack is for the kernel's dirty pages. The loss of a lock waits
	// for these operations, so they may use one that is being given up.
	WritingBack
)

// errRestart ends a try that needs a lock out of order.
var errRestart = errors.New("restart with locks in order")

type write struct {
	key   format.Key
	value []byte
	dead  bool
	// replaces marks an index item written over a tombstone of the same transaction.
	replaces bool
}

// A Tx is one operation. It does not see its own writes.
type Tx struct {
	node *Node
	ctx  context.Context
	kind Kind
	held []lock.Want
	last lock.Key // the highest of held

	writes       []write
	fresh, marks []format.Ino
	pins         []format.Ino
	allocated    []blockdev.Extent
	freed        []*wire.Freed
	counts       []count
	waived       bool
	wroteBlocks  bool
	borrowed     bool      // some of allocated is from the staging reserve
	setAside     *SetAside // from which it allocates first
	seq          format.Seq
	generation   format.Generation // that it has entered, or 0
	wanted       []lock.Want       // what the next try takes first
}

var txPool = sync.Pool{New: func() any { return new(Tx) }}

// Do runs an operation. It starts fn again if that needs locks out of order,
// so fn must take all its locks before it has any effect outside tx.
func (n *Node) Do(ctx context.Context, kind Kind, fn func(*Tx) error) error {
	if err := n.admit(ctx, kind); err != nil {
		return err
	}
	tx := txPool.Get().(*Tx)
	defer txPool.Put(tx)
	tx.node, tx.ctx, tx.kind, tx.wanted = n, ctx, kind, tx.wanted[:0]
	for {
		if err := tx.try(fn); !errors.Is(err, errRestart) {
			return err
		}
	}
}

func (tx *Tx) try(fn func(*Tx) error) error {
	defer tx.end()
	for _, w := range tx.wanted {
		if err := tx.lock(w); err != nil {
			return err
		}
	}
	err := fn(tx)
	// A node that was paused may have read what is no longer its to read.
	if leaseErr := tx.node.awaitLease(context.Background()); leaseErr != nil {
		return leaseErr
	}
	if err == nil {
		tx.apply()
	}
	return err
}

// end undoes what was not applied, and lets go of the locks.
func (tx *Tx) end() {
	if tx.wroteBlocks {
		// No commit will drain these writes, and their blocks may soon be another node's.
		_ = tx.node.data.Settle() // a failure shows at the next use of the buffer
	}
	if tx.borrowed {
		tx.node.pools.putBackBorrowed(tx.allocated)
	} else {
		tx.node.pools.putBack(format.Data, tx.allocated)
	}
	if tx.generation != 0 {
		tx.node.generations.leave(tx.generation)
		tx.generation = 0
	}
	tx.setAside = nil
	tx.dropCounts()
	tx.node.unlock(tx.held, tx.kind != Reading)
	tx.reset()
	tx.held, tx.last = tx.held[:0], lock.Key{}
}

func (tx *Tx) reset() {
	clear(tx.writes)
	tx.writes, tx.fresh, tx.marks, tx.pins = tx.writes[:0], tx.fresh[:0], tx.marks[:0], tx.pins[:0]
	tx.allocated, tx.freed, tx.wroteBlocks, tx.seq = tx.allocated[:0], nil, false, 0
	tx.borrowed = false
}

// Kind returns what the operation was let in as.
func (tx *Tx) Kind() Kind { return tx.kind }

// Context returns the operation's context.
func (tx *Tx) Context() context.Context { return tx.ctx }

// Get returns an item's value, which must not be changed. It locks for reading.
func (tx *Tx) Get(k format.Key) ([]byte, bool, error) {
	if err := tx.Lock(k, lock.Read); err != nil {
		return nil, false, err
	}
	return tx.node.get(tx.ctx, k)
}

// Scan passes the items from lo to hi, both included, until fn returns false.
// The two keys have one zone and id, which it locks for reading.
func (tx *Tx) Scan(lo, hi format.Key, fn func(format.Key, []byte) (bool, error)) error {
	if err := tx.Lock(lo, lock.Read); err != nil {
		return err
	}
	for size := 4; ; size = min(size*4, scanBatch) {
		batch, end, err := tx.node.scan(tx.ctx, span{lo, hi}, make([]item, 0, size))
		if err != nil {
			return err
		}
		for _, it := range batch {
			if more, err := fn(it.key, it.value); err != nil || !more {
				return err
			}
		}
		if end == hi {
			return nil
		}
		lo = end.Next()
	}
}

// Put sets an item and takes over the value. The operation holds the item's
// write lock; in an index it has called Seq, and the item is absent. To replace
// one there, Delete it first: otherwise a later Delete in the same transaction
// only cancels the Put, and the old item comes back.
func (tx *Tx) Put(k format.Key, value []byte) { tx.write(write{key: k, value: value}) }

// Delete removes an item, under the same locks as Put.
func (tx *Tx) Delete(k format.Key) { tx.write(write{key: k, dead: true}) }

func (tx *Tx) write(w write) {
	need := lock.Want{Key: indexKey, Mode: lock.Concurrent}
	if !w.key.Zone.IsIndex() {
		need = lock.Want{Key: lockKey(w.key), Mode: lock.Write}
	}
	if !tx.holds(need) || tx.kind == Reading {
		panic("write of item " + w.key.String() + " without its lock")
	}
	tx.writes = append(tx.writes, w)
}

// Seq takes the index lock, which is the last in order, and returns the
// operation's place in the indexes.
func (tx *Tx) Seq() (format.Seq, error) {
	if tx.seq != 0 {
		return tx.seq, nil
	}
	if err := tx.lock(lock.Want{Key: indexKey, Mode: lock.Concurrent}); err != nil {
		return 0, err
	}
	for clock := &tx.node.clock; tx.seq == 0; {
		last := clock.Load()
		if next := max(last+1, uint64(time.Now().UnixNano())); clock.CompareAndSwap(last, next) {
			tx.seq = format.Seq(next)
		}
	}
	return tx.seq, nil
}

// Fresh locks an inode whose number has never been used, and spares it the read of the segments.
func (tx *Tx) Fresh(ino format.Ino) error {
	tx.fresh = append(tx.fresh, ino)
	return tx.Lock(ino.Key(0, 0, 0), lock.Write)
}

// Pin counts one more user of a locked inode, until Node.Unpin.
func (tx *Tx) Pin(ino format.Ino) { tx.pins = append(tx.pins, ino) }

// Mark flags a write-locked inode. The flag lasts until Unmark, until another
// node could read the inode, or until it leaves the cache. Fresh inodes have it.
func (tx *Tx) Mark(ino format.Ino) { tx.marks = append(tx.marks, ino) }

// Marked reports whether the inode has the flag, from an operation that has been committed.
func (tx *Tx) Marked(ino format.Ino) bool {
	n := tx.node
	n.mu.Lock()
	defer n.mu.Unlock()
	g := n.cache.groups[groupID{format.ZoneInode, uint64(ino)}]
	return g != nil && g.mark != 0 && (g.mark == markFresh || g.mark <= n.cache.committed)
}

// Uncommitted reports whether a write-locked item was created in the open transaction.
// If so, the first commit to have it will also have all that has been applied so far.
func (tx *Tx) Uncommitted(k format.Key) bool {
	n := tx.node
	n.mu.Lock()
	defer n.mu.Unlock()
	g := n.cache.groups[groupOf(k)]
	if g == nil {
		return false
	}
	it := n.cache.find(g, k)
	return it != nil && it.born && it.txn == n.open.number
}

// Unmark clears a locked inode's flag at once.
func (tx *Tx) Unmark(ino format.Ino) {
	n := tx.node
	n.mu.Lock()
	defer n.mu.Unlock()
	if g := n.cache.groups[groupID{format.ZoneInode, uint64(ino)}]; g != nil {
		g.mark = 0
	}
}

// Apply adds what the operation has written so far to the open transaction, where
// it stays even if the operation fails. The operation keeps its locks, and sees those writes.
func (tx *Tx) Apply() { tx.apply() }

// Checkpoint commits what the operation has written so far, and keeps its locks.
func (tx *Tx) Checkpoint() error {
	tx.apply()
	return tx.node.Sync(tx.ctx)
}
