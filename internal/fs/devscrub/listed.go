package devscrub

import (
	"cmp"
	"context"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A file that a job could not finish is tried again after a wait that doubles from the first of these to the second.
const firstRetry, maxRetry = 4 * time.Second, time.Hour

// Settle resolves the intents of the nodes that have failed, and then gives checksums to all unsettled blocks that no late write can reach.
func (s *Scrubber) Settle(ctx context.Context) error {
	if !s.hasFeature() {
		return nil
	}
	failure := s.resolveFailed(ctx)
	err := s.retryListed(ctx, format.TraitUnsettled, &s.unsettled, func(e *format.Extent) bool { return e.Condition == format.Unsettled })
	return cmp.Or(failure, err)
}

func (s *Scrubber) resolveFailed(ctx context.Context) error {
	n := s.store.Node
	// This brings the newest root.
	if err := n.ReadCommitted(ctx, func(node.Snapshot) error { return nil }); err != nil {
		return err
	}
	resolve := func(in *inode.Inode) error { return filedata.ResolveIntent(ctx, s.store, in.Ino) }
	for _, failed := range n.Root().GetFailed() {
		id := format.MemberID(failed.GetId())
		from, to := format.IntentClass(id, format.Generation(failed.GetOldestIntent())), format.IntentClass(id, math.MaxUint32)
		// A file that has unsettled blocks is listed under 0, whatever its intent. It moves there, and never
		// back, while another node resolves that intent. So 0 must come second, or the file could be missed.
		err := cmp.Or(s.eachListed(ctx, format.TraitUnsettled, from, to, resolve), s.eachListed(ctx, format.TraitUnsettled, 0, 0, resolve))
		if err == nil {
			// Without this commit, a crash could bring back an intent that nothing shows to have been interrupted.
			err = n.Commits.Sync(ctx)
		}
		if err == nil {
			err = n.ForgetFailed(id)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// HealKnown examines the blocks that are marked as bad. Their copies may since have become readable, or their reader may not have waited for them.
func (s *Scrubber) HealKnown(ctx context.Context) error {
	if !s.hasFeature() {
		return nil
	}
	return s.retryListed(ctx, format.TraitDamaged, &s.damaged, func(e *format.Extent) bool { return e.Condition == format.Bad })
}

// retryListed examines some extents of each file that has the value 0 of a trait, unless that was in vain a moment ago.
func (s *Scrubber) retryListed(ctx context.Context, trait format.Trait, r *retries, wanted func(*format.Extent) bool) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	earlier := r.files
	r.files = map[format.Ino]retry{}
	return s.eachListed(ctx, trait, 0, 0, func(in *inode.Inode) error {
		now := situation{in.BadBlocks, in.UnsettledBlocks, len(s.store.Node.Root().GetLost())}
		last := earlier[in.Ino]
		if last.situation != now {
			last = retry{situation: now}
		}
		if time.Now().Before(last.after) {
			r.files[in.Ino] = last
			return nil
		}
		_, err := s.walkFile(ctx, in.Ino, wanted)
		last.wait = min(max(2*last.wait, firstRetry), maxRetry)
		last.after = time.Now().Add(last.wait)
		r.files[in.Ino] = last
		return err
	})
}

// retries has the files that a job met in its last run.
type retries struct {
	mu    sync.Mutex // held throughout a run
	files map[format.Ino]retry
}

type retry struct {
	situation
	after time.Time
	wait  time.Duration
}

// A situation is what must change for another try to be worth making at once.
type situation struct {
	bad, unsettled uint64
	lostMembers    int
}

// eachListed passes the inodes that have a trait with a value between two, as last committed. It goes on past one for which fn fails, and returns the first error.
func (s *Scrubber) eachListed(ctx context.Context, trait format.Trait, from, to uint64, fn func(*inode.Inode) error) (failure error) {
	for lo, more := trait.Key(from, 0), true; more; {
		var files []*inode.Inode
		next := lo
		err := s.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			files, next, more, err = readListed(snap, lo, trait.Key(to, math.MaxUint64))
			return err
		})
		if err != nil {
			return err
		}
		for _, in := range files {
			failure = cmp.Or(failure, fn(in))
			if ctx.Err() != nil {
				return errors.Join(context.Cause(ctx), failure)
			}
		}
		lo = next
	}
	return failure
}

// readListed returns the inodes of the first keys in a span of the index of traits, and where any more begin.
func readListed(snap node.Snapshot, lo, hi format.Key) (files []*inode.Inode, next format.Key, more bool, err error) {
	keys, err := inode.FirstKeys(snap, lo, hi, inode.StepItems)
	if err != nil {
		return nil, lo, false, err
	}
	for _, k := range keys {
		in, err := inode.Read(snap, format.Ino(k.B))
		if err != nil {
			return nil, lo, false, err
		}
		files, next = append(files, in), k.Next()
	}
	return files, next, len(keys) == inode.StepItems, nil
}
