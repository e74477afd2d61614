package node

import (
	"context"
	"errors"
	"sync"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lsm"
)

// maxStale is how often in a row a read may find its blocks reused. Each try
// starts from the newest root, so more than this means damage.
const maxStale = 32

// A root is one commit of the volume. Its manifest is read when first needed.
type root struct {
	*wire.Root

	mu      sync.Mutex
	version *lsm.Version
}

// observe takes note of a root, if it is the newest yet.
func (n *Node) observe(r *wire.Root) {
	for seen := n.clock.Load(); seen < r.GetLastSeq() && !n.clock.CompareAndSwap(seen, r.GetLastSeq()); {
		seen = n.clock.Load()
	}
	for r != nil {
		old := n.root.Load()
		if old != nil && len(old.GetLost()) > 0 && r.After(old.Root) {
			// What was read ahead may predate a late write of a member that has since stopped.
			n.nearby.Forget()
		}
		if old != nil && !r.After(old.Root) || n.root.CompareAndSwap(old, &root{Root: r}) {
			return
		}
	}
}

func (n *Node) fetchRoot(ctx context.Context) (*wire.Root, error) {
	r, err := call(ctx, n, func(l *link) (*wire.Root, error) { return l.GetRoot(ctx, &wire.Empty{}) })
	n.observe(r)
	return r, err
}

func (r *root) load(manifests *volume.ManifestReader) (*lsm.Version, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.version != nil {
		return r.version, nil
	}
	ref, err := btree.ParseRef(r.GetTree())
	if err == nil {
		r.version, err = manifests.Read(ref, format.TreeEdits(r.GetEdits()))
	}
	return r.version, err
}

// read runs fn on a root. If blocks of it have since been reused, fn runs again on a newer one.
func (n *Node) read(ctx context.Context, pick func() (*root, error), fn func(Snapshot) error) error {
	for try := 1; ; try++ {
		r, err := pick()
		if err != nil {
			return err
		}
		v, err := r.load(&n.manifests)
		if err == nil {
			err = fn(Snapshot{n.store, v, format.Seq(r.GetLastSeq())})
		}
		if !errors.Is(err, blockdev.ErrMismatch) || try == maxStale {
			return err
		}
		if newer, fetchErr := n.fetchNewer(ctx, r); fetchErr != nil {
			return fetchErr
		} else if !newer {
			return err
		}
	}
}

// fetchNewer gets a root that is newer than r, and reports false if the volume
// has none. The leader's word is not enough for that: it may have been deposed,
// and not know yet.
func (n *Node) fetchNewer(ctx context.Context, r *root) (bool, error) {
	for {
		if newest, err := n.fetchRoot(ctx); err != nil || newest.After(r.Root) {
			return err == nil, err
		}
		last, err := n.opts.Volume.LastCommit()
		if err != nil || !last.After(&format.Commit{Term: format.Term(r.GetTerm()), Number: r.GetNumber()}) {
			return false, err
		}
		if err := n.sleep(ctx, retryPause); err != nil {
			return false, err
		}
	}
}

func (n *Node) latest() (*root, error) { return n.root.Load(), nil }

// A Snapshot is the committed items of the volume at one moment. It takes no locks.
type Snapshot struct {
	store   *lsm.Store
	version *lsm.Version
	// LastSeq is at least the highest Seq in it.
	LastSeq format.Seq
}

// Get returns an item's value.
func (s Snapshot) Get(k format.Key) ([]byte, bool, error) { return s.store.Get(s.version, k.Bytes()) }

// Scan passes the items from lo to hi, both included, until fn returns false.
// A value is valid only during the call.
func (s Snapshot) Scan(lo, hi format.Key, fn func(format.Key, []byte) (bool, error)) error {
	var failure error
	err := s.store.Scan(s.version, lo.Bytes(), hi.Above(), func(key, val []byte) (more bool) {
		var k format.Key
		if k, failure = format.ParseKey(key); failure == nil {
			more, failure = fn(k, val)
		}
		return more && failure == nil
	})
	return errors.Join(err, failure)
}

// Recent runs fn on the last commit, which may lack what nodes have just done.
// It may start fn afresh several times.
func (n *Node) Recent(ctx context.Context, fn func(Snapshot) error) error {
	if _, err := n.fetchRoot(ctx); err != nil {
		return err
	}
	return n.read(ctx, n.latest, fn)
}

// Complete runs fn on a snapshot that has every indexed change finished on any
// node before the call. All later ones get a higher Seq than any in it. It may
// start fn afresh several times.
func (n *Node) Complete(ctx context.Context, fn func(Snapshot) error) error {
	barrier := func() (r *root, err error) {
		// Reading the index shuts out its writers, who commit as they go.
		err = n.Do(ctx, Reading, func(tx *Tx) error {
			if err := tx.lock(lock.Want{Key: indexKey, Mode: lock.Read}); err != nil {
				return err
			}
			err := n.Sync(ctx)
			r = n.root.Load()
			return err
		})
		return r, err
	}
	return n.read(ctx, barrier, fn)
}
