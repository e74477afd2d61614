package node

import (
	"bytes"
	"context"
	"errors"
	"sync/atomic"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/itemcache"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lsm"
)

const (
	// maxStale is how often in a row a read may find its blocks reused. Each try
	// starts from the newest root, so more than this means damage.
	maxStale = 32
	// maxLoadBytes ends a load of the item cache early if its values are large.
	maxLoadBytes = 256 << 10
)

// A Snapshot is the committed items of the volume at one moment. It takes no locks.
type Snapshot struct {
	store   *lsm.Store
	version *lsm.Version
	log     *lsm.Overlay
	reads   *atomic.Uint64
	// LastSeq is at least the highest Seq in it.
	LastSeq format.Seq
}

// Get returns an item's value.
func (s Snapshot) Get(k format.Key) ([]byte, bool, error) {
	s.reads.Add(1)
	return s.log.Get(s.store, s.version, k.Bytes())
}

// Scan passes the items from lo to hi, both included, until fn returns false.
// A value is valid only during the call.
func (s Snapshot) Scan(lo, hi format.Key, fn func(format.Key, []byte) (bool, error)) error {
	var failure error
	reads := uint64(1)
	err := s.log.Scan(s.store, s.version, lo.Bytes(), hi.Above(), func(key, val []byte) (more bool) {
		reads++
		var k format.Key
		k, failure = format.ParseKey(key)
		if failure == nil {
			more, failure = fn(k, val)
		}
		return more && failure == nil
	})
	s.reads.Add(reads)
	return errors.Join(err, failure)
}

// loadItems reads the start of a span for the item cache; see itemcache.Loader.
func (s Snapshot) loadItems(span itemcache.Span, limit int) (items []*itemcache.Item, got itemcache.Span, err error) {
	if span.Lo == span.Hi {
		value, ok, err := s.Get(span.Lo)
		if ok {
			items = append(items, &itemcache.Item{Key: span.Lo, Value: value})
		}
		return items, span, err
	}
	size := 0
	err = s.Scan(span.Lo, span.Hi, func(k format.Key, value []byte) (bool, error) {
		items = append(items, &itemcache.Item{Key: k, Value: bytes.Clone(value)})
		size += len(value)
		full := len(items) == limit || size > maxLoadBytes
		if full {
			span.Hi = k
		}
		return !full, nil
	})
	if err != nil && len(items) > 0 {
		// Keep what came before the failure. A reader that gets that far meets it again.
		span.Hi, err = items[len(items)-1].Key, nil
	}
	return items, span, err
}

// snapshots reads committed items from the device.
//
// A reader holds nothing that keeps a root's blocks from being reused after a later commit.
// Each block carries its version, so such a read fails with blockdev.ErrMismatch, and
// starts again from a newer root.
type snapshots struct {
	life      *lifetime
	leader    *Link
	roots     *roots
	volume    *volume.Volume
	store     *lsm.Store
	manifests volume.ManifestReader
	reads     atomic.Uint64
}

// read runs fn on the root that pick returns. If blocks of it have since been reused, both run again.
func (s *snapshots) read(ctx context.Context, pick func() (*root, error), fn func(Snapshot) error) error {
	for try := 1; ; try++ {
		r, err := pick()
		if err != nil {
			return err
		}
		v, log, err := r.load(&s.manifests)
		if err == nil {
			err = fn(Snapshot{s.store, v, log, &s.reads, format.Seq(r.GetLastSeq())})
		}
		if !errors.Is(err, blockdev.ErrMismatch) || try == maxStale {
			return err
		}
		newer, fetchErr := s.fetchNewer(ctx, r)
		if fetchErr != nil {
			return fetchErr
		}
		if !newer {
			return err // nothing can have reused the block, so it is damaged
		}
	}
}

// newest picks the newest root that the node has heard of.
func (s *snapshots) newest() (*root, error) { return s.roots.newest.Load(), nil }

// fetchNewer gets a root that is newer than r, and reports false if the volume has none.
// The leader's answer is not enough for that: it may have been deposed and not know yet,
// while its successor reuses blocks. So the device has the last say.
func (s *snapshots) fetchNewer(ctx context.Context, r *root) (bool, error) {
	for {
		newest, err := s.leader.fetchRoot(ctx)
		if err != nil || newest.After(r.Root) {
			return err == nil, err
		}
		last, err := s.volume.LastCommit()
		if err != nil || !last.After(&format.Commit{Term: format.Term(r.GetTerm()), Number: r.GetNumber()}) {
			return false, err
		}
		if err := s.life.sleep(ctx, retryPause); err != nil {
			return false, err
		}
	}
}

// ItemsRead counts the node's reads of committed items: one for each lookup, each scan, and each item of a scan.
func (n *Node) ItemsRead() uint64 { return n.snapshots.reads.Load() }

// ReadCommitted runs fn on the last commit, which may lack what nodes have just done.
// It may start fn afresh several times.
func (n *Node) ReadCommitted(ctx context.Context, fn func(Snapshot) error) error {
	if _, err := n.Leader.fetchRoot(ctx); err != nil {
		return err
	}
	return n.ReadKnown(ctx, fn)
}

// ReadKnown is ReadCommitted for the newest commit that the node has heard of. It asks the leader nothing.
func (n *Node) ReadKnown(ctx context.Context, fn func(Snapshot) error) error {
	return n.snapshots.read(ctx, n.snapshots.newest, fn)
}

// ReadAfterBarrier runs fn on a snapshot that has every indexed change finished on any
// node before the call. All later ones get a higher Seq than any in it. It may
// start fn afresh several times.
func (n *Node) ReadAfterBarrier(ctx context.Context, fn func(Snapshot) error) error {
	barrier := func() (r *root, err error) {
		err = n.Do(ctx, Reading, func(tx *Tx) error {
			// This takes the index lock from all its writers, and other nodes commit before they give it up.
			if err := tx.lock(lock.Request{Key: indexKey, Mode: lock.Read}); err != nil {
				return err
			}
			err := n.Commits.Sync(ctx)
			r = n.roots.newest.Load()
			return err
		})
		return r, err
	}
	return n.snapshots.read(ctx, barrier, fn)
}
