package node

import (
	"context"
	"errors"
	"sync"

	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/itemcache"
	"github.com/scout-archive/scout/internal/node/quota"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/node/txn"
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
	// WritingBack is for the kernel's dirty pages. Giving up a lock waits
	// for these operations, so they may use one that is being given up.
	WritingBack
	// MakingRoom records an act that frees a volume which is too full to delete from. It may use three quarters of the reserve.
	MakingRoom
)

// errRestart ends a try that needs a lock out of order.
var errRestart = errors.New("restart with locks in order")

// scanBatch is the most items that a Scan copies under one hold of the cache's mutex.
const scanBatch = 128

// A Tx is one operation. It does not see its own writes.
type Tx struct {
	Node *Node
	// Space allocates and frees data blocks.
	Space Allocator
	// Data reads and writes file data, which reaches the device before the operation is committed.
	Data datapath.Op
	// Quota counts what the operation adds to accounts; see ReserveQuota.
	Quota quota.Charges

	ctx  context.Context
	kind Kind
	// items is the node's, unless the operation is merging; see MergeFunc.
	items   *items
	merging bool

	// shared is the inode that the operation shares, if any. With unshared, it has tried that in vain.
	shared   *sharing.Holding
	unshared bool
	change   *txn.Change

	held   []lock.Request
	last   lock.Key       // the highest of held
	wanted []lock.Request // what the next try takes first

	writes     []txn.Write
	newInodes  []format.Ino
	unseen     []format.Ino // see MarkVersionUnseen
	opened     []format.Ino
	seq        format.Seq
	generation format.Generation // that it has entered, or 0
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
	tx.Node, tx.ctx, tx.kind, tx.wanted = n, ctx, kind, tx.wanted[:0]
	tx.Space.tx, tx.Data = tx, n.Data.Begin()
	tx.items, tx.unshared = n.items, false
	for {
		err := tx.try(fn)
		if errors.Is(err, sharing.ErrUnshared) {
			tx.unshared, tx.wanted = true, tx.wanted[:0]
		} else if !errors.Is(err, errRestart) {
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
	// The node may have been paused during fn, for so long that it was expelled and its locks
	// went to others. What fn read would then be stale, or another file's. So no result,
	// not even an error, leaves here until a lease shows that the locks were held throughout.
	if leaseErr := tx.Node.lease.await(context.Background()); leaseErr != nil {
		return leaseErr
	}
	if err == nil {
		tx.Apply()
	}
	return err
}

// Apply adds what the operation has written so far to the open transaction, where
// it stays even if the operation fails. The operation keeps its locks, and sees those writes.
func (tx *Tx) Apply() {
	n := tx.Node
	n.OpenRefs.add(tx.opened)
	tx.Data.Submit() // first, since the commit of these items must find the writes queued
	if len(tx.writes) > 0 || tx.change != nil {
		full := tx.items.apply(tx, n.roots)
		if full && !tx.merging {
			n.Commits.kick()
		}
	}
	tx.reset()
}

// Checkpoint commits what the operation has written so far, and keeps its locks.
func (tx *Tx) Checkpoint() error {
	tx.Apply()
	return tx.Node.Commits.Sync(tx.ctx)
}

// end undoes what was not applied, and lets go of the locks.
func (tx *Tx) end() {
	n := tx.Node
	// Writes must be over before their blocks go back to the pool, and before their intent can be void.
	tx.Data.Abort()
	tx.Space.abort()
	if tx.generation != 0 {
		n.generations.Leave(tx.generation)
		tx.generation = 0
	}
	n.items.shares.Release(&tx.Quota)
	n.Locks.release(tx.held, tx.kind != Reading)
	tx.reset()
	tx.held, tx.last, tx.shared = tx.held[:0], lock.Key{}, nil
}

// reset forgets what the operation had yet to apply.
func (tx *Tx) reset() {
	clear(tx.writes)
	tx.writes, tx.newInodes, tx.unseen, tx.opened = tx.writes[:0], tx.newInodes[:0], tx.unseen[:0], tx.opened[:0]
	tx.seq, tx.change = 0, nil
	tx.Space.reset()
	tx.Data = tx.Node.Data.Begin()
}

// Kind returns what the operation was let in as.
func (tx *Tx) Kind() Kind { return tx.kind }

// Context returns the operation's context.
func (tx *Tx) Context() context.Context { return tx.ctx }

// Get returns an item's value, which must not be changed. It locks for reading.
func (tx *Tx) Get(k format.Key) ([]byte, bool, error) {
	if err := tx.lockToRead(k); err != nil {
		return nil, false, err
	}
	return tx.items.get(tx.ctx, k)
}

// Scan passes the items from lo to hi, both included, until fn returns false.
// The two keys have one zone and id, which it locks for reading.
func (tx *Tx) Scan(lo, hi format.Key, fn func(format.Key, []byte) (bool, error)) error {
	if err := tx.lockToRead(lo); err != nil {
		return err
	}
	for size := 4; ; size = min(size*4, scanBatch) {
		found, end, err := tx.items.scan(tx.ctx, itemcache.Span{Lo: lo, Hi: hi}, make([]itemcache.Item, 0, size))
		if err != nil {
			return err
		}
		for _, it := range found {
			if more, err := fn(it.Key, it.Value); err != nil || !more {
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
func (tx *Tx) Put(k format.Key, value []byte) { tx.write(txn.Write{Key: k, Value: value}) }

// Delete removes an item, under the same locks as Put.
func (tx *Tx) Delete(k format.Key) { tx.write(txn.Write{Key: k, Deleted: true}) }

// Writes returns what the operation has written and not yet applied, oldest first. It must not be changed.
func (tx *Tx) Writes() []txn.Write { return tx.writes }

func (tx *Tx) write(w txn.Write) {
	need := lock.Request{Key: indexKey, Mode: lock.Concurrent}
	if !w.Key.Zone.IsIndex() {
		need = lock.Request{Key: lockKey(w.Key), Mode: lock.Write}
	}
	if tx.shares(w.Key) && !w.Deleted && (w.Key.Type == format.TypeName || w.Key.Type == format.TypeEntry) {
		need.Mode = lock.Concurrent
	}
	if !tx.holds(need) || tx.kind == Reading {
		panic("write of item " + w.Key.String() + " without its lock")
	}
	tx.writes = append(tx.writes, w)
}

// Seq takes the index lock, which is the last in order, and returns the
// operation's place in the indexes.
func (tx *Tx) Seq() (format.Seq, error) {
	if tx.seq != 0 {
		return tx.seq, nil
	}
	if err := tx.lock(lock.Request{Key: indexKey, Mode: lock.Concurrent}); err != nil {
		return 0, err
	}
	tx.seq = tx.Node.roots.nextSeq()
	return tx.seq, nil
}

// LockNew locks an inode whose number has never been used, and spares it the read of the segments.
func (tx *Tx) LockNew(ino format.Ino) error {
	tx.newInodes = append(tx.newInodes, ino)
	return tx.lock(lock.Request{Key: inodeKey(ino), Mode: lock.Write})
}

// MarkVersionUnseen notes that the operation gives a write-locked inode a data version that nobody has seen.
// The note lasts until MarkVersionSeen, until another node could read the inode, or until
// the inode leaves the cache. New inodes have it.
func (tx *Tx) MarkVersionUnseen(ino format.Ino) { tx.unseen = append(tx.unseen, ino) }

// VersionUnseen reports whether the inode has that note: as a new inode, or from an operation that has been committed.
func (tx *Tx) VersionUnseen(ino format.Ino) bool {
	m := tx.Node.items
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cache.Marked(itemcache.Inode(ino))
}

// MarkVersionSeen removes a locked inode's note at once, even if the operation fails.
func (tx *Tx) MarkVersionSeen(ino format.Ino) {
	m := tx.Node.items
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cache.Unmark(itemcache.Inode(ino))
}

// Uncommitted reports whether a write-locked item was created in the open transaction.
// If so, the first commit to have it will also have all that has been applied so far.
func (tx *Tx) Uncommitted(k format.Key) bool {
	m := tx.Node.items
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cache.CreatedIn(k, m.open.Number)
}
