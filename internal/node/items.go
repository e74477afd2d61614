package node

import (
	"context"

	"github.com/scout-archive/scout/internal/node/itemcache"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/node/quota"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
)

// items is the metadata as this node sees it: the item cache, and the transactions
// that are not yet durable. One mutex covers them and the quota shares, so that an operation
// enters all three at one instant, and a commit takes all of it or none.
type items struct {
	snapshots *snapshots

	mu     spinlock.Mutex
	cache  *itemcache.Cache
	open   *txn.Txn      // takes the operations that end now
	frozen *txn.Txn      // is being committed; or nil
	shares *quota.Shares // takes mu itself, but for its methods named Locked
}

func newItems(cacheBytes int64, s *snapshots, life *lifetime, p *pool.Pool) *items {
	m := &items{snapshots: s, open: txn.New(1)}
	m.cache = itemcache.New(cacheBytes, m.load)
	m.shares = quota.NewShares(&m.mu, life.now, p.SetAsideFor)
	return m
}

// load is the cache's Loader. The newest root that the node has heard of is new enough:
// the caller holds the items' lock, whose grant brought a root, and the cache keeps what this
// node has written since until a root has that too.
func (m *items) load(ctx context.Context, want itemcache.Span, limit int) (loaded []*itemcache.Item, got itemcache.Span, err error) {
	m.mu.Unlock()
	defer m.mu.Lock()
	err = m.snapshots.read(ctx, m.snapshots.newest, func(snap Snapshot) (err error) {
		loaded, got, err = snap.loadItems(want, limit)
		return err
	})
	return loaded, got, err
}

// get returns an item under a lock that the caller holds.
func (m *items) get(ctx context.Context, k format.Key) ([]byte, bool, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cache.Get(ctx, k)
}

// scan appends the first items of a span, under a lock that the caller holds. It returns the last key that it covered.
func (m *items) scan(ctx context.Context, s itemcache.Span, out []itemcache.Item) ([]itemcache.Item, format.Key, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cache.Scan(ctx, s, out)
}

// peek returns what the cache knows of an item. The caller needs no lock,
// because items leave the cache before their lock leaves the node.
func (m *items) peek(k format.Key) (value []byte, known bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.cache.Peek(k)
}

// apply adds an operation to the open transaction, and reports whether that is now full.
func (m *items) apply(tx *Tx, roots *roots) (full bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := m.open
	for _, ino := range tx.newInodes {
		t.AddNewInode(ino, m.cache)
	}
	for _, w := range tx.writes {
		t.Add(w, m.cache)
	}
	for _, ino := range tx.unseen {
		m.cache.Mark(itemcache.Inode(ino), t.Number)
	}
	if tx.change != nil {
		t.AddChange(tx.shared.Ino, tx.change)
		tx.shared.Applied(tx.change)
		tx.Node.counters.SharedChanges.Add(tx.change.Count)
	}
	t.Bytes += m.shares.ApplyLocked(&tx.Quota) * format.KeySize
	t.AddExtents(tx.Space.allocated, tx.Space.freed)
	t.LastSeq = max(t.LastSeq, tx.seq)
	m.cache.Trim()
	return t.Fullness(roots.meta().GetTotal()) >= 100
}

// backlog describes what is not yet durable: whether the open transaction is at twice
// its proper size, the bytes of both transactions, and the end of the next commit.
func (m *items) backlog(metaBlocks uint64) (overfull bool, bytes uint64, done <-chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	bytes, done = m.open.Bytes, m.open.Done
	if m.frozen != nil {
		bytes += m.frozen.Bytes
		done = m.frozen.Done
	}
	return m.open.Fullness(metaBlocks) >= 200, bytes, done
}

// GetUnlocked returns an item's value at some moment of the call, or nil, and keeps
// no lock. An operation may call it whatever locks it holds, if no one waits for
// another lock while holding the item's.
func (n *Node) GetUnlocked(ctx context.Context, k format.Key) ([]byte, error) {
	if value, ok := n.items.peek(k); ok {
		return value, nil
	}
	var value []byte
	err := n.Do(ctx, Reading, func(tx *Tx) (err error) {
		value, _, err = tx.Get(k)
		return err
	})
	return value, err
}

// Usage returns the size and free blocks of both regions. It counts what this
// node has yet to commit, but not what others have.
func (n *Node) Usage(ctx context.Context) (meta, data *leaderpb.Space, err error) {
	r, err := n.Leader.fetchRoot(ctx)
	if err != nil {
		return nil, nil, err
	}
	n.items.mu.Lock()
	defer n.items.mu.Unlock()
	free := r.GetData().GetFree() + n.items.open.FreedBlocks
	free -= min(free, n.items.open.Used.Blocks())
	return r.GetMeta(), &leaderpb.Space{Total: r.GetData().GetTotal(), Free: min(free, r.GetData().GetTotal())}, nil
}
