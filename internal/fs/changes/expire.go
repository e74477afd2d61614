package changes

import (
	"context"
	"math"
	"sync"
	"sync/atomic"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Records of deletions expire oldest first: after keep_deletions, or early when the
// metadata region is short. ItemExpired moves in the same commit, so a cursor that
// would miss one gets ErrCursorExpired. None expires before the agent has passed it.

// Expirer is what a node remembers of expiring deletions.
type Expirer struct {
	store *inode.Store
	// steps counts the commits that have dropped records.
	steps atomic.Uint64

	mu sync.Mutex // held throughout, and guards the rest
	// cleared is a position up to which no record is left. It can be behind ItemExpired,
	// because those of directories may stay for the trash. Starting afresh only costs time.
	cleared format.Position
}

// An expiryPlan says up to where records may go.
type expiryPlan struct {
	// expired is ItemExpired.
	expired format.Position
	// all is for every record. files may be later, and spares those of directories.
	all, files format.Position
}

func earlier(a, b format.Position) format.Position {
	if b.Less(a) {
		return b
	}
	return a
}

func later(a, b format.Position) format.Position {
	if a.Less(b) {
		return b
	}
	return a
}

func endOf(seq format.Seq) format.Position { return format.Position{Seq: seq, Ino: math.MaxUint64} }

func planExpiry(snap node.Snapshot, p metaPressure) (plan expiryPlan, err error) {
	holds, err := readRetention(snap)
	if err != nil {
		return plan, err
	}
	plan.expired, err = inode.ReadPosition(snap, format.ItemExpired)
	if err != nil {
		return plan, err
	}
	due := endOf(inode.SeqAgo(holds.keep))
	if p.short {
		surplus, err := findSurplus(snap, plan.expired, p)
		if err != nil {
			return plan, err
		}
		plan.files = earlier(surplus.last, holds.early(p))
	}
	// The paths in the trash may need any directory that was deleted after its oldest entry.
	plan.all = earlier(later(earlier(due, holds.agent), plan.files), holds.trash)
	return plan, nil
}

// next returns one step's worth of the records that the plan lets go.
func (plan expiryPlan) next(snap node.Snapshot, cleared format.Position) (old []Change, err error) {
	gather := func(after, upTo format.Position, directories bool) error {
		return scanDeletions(snap, after, func(c Change, _ uint64) bool {
			if upTo.Less(c.Cursor.Position) {
				return false
			}
			if directories || c.Type != format.Directory {
				old = append(old, c)
			}
			return len(old) < inode.StepItems
		})
	}
	if err := gather(cleared, plan.all, true); err != nil || len(old) > 0 || !plan.expired.Less(plan.files) {
		return old, err
	}
	err = gather(plan.expired, plan.files, false)
	return old, err
}

// scanDeletions passes each record after a position, with about the bytes that it takes, until fn returns false.
func scanDeletions(snap node.Snapshot, after format.Position, fn func(c Change, bytes uint64) bool) error {
	from := format.IndexKey(format.ZoneDeleted, after.Seq, after.Ino)
	return snap.Scan(from.Next(), from.EndOfZone(), func(k format.Key, value []byte) (bool, error) {
		d, err := format.ParseDeletion(value)
		if err != nil {
			return false, err
		}
		at := format.Position{Seq: format.Seq(k.ID), Ino: format.Ino(k.A)}
		return fn(Change{Cursor: Cursor{Position: at}, Ino: at.Ino, Type: d.Type, deletion: d}, uint64(format.KeySize+len(value))), nil
	})
}

// Expire drops all the records that may go.
func (e *Expirer) Expire(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	for {
		before := e.steps.Load()
		if err := e.expireSome(ctx); err != nil || e.steps.Load() == before {
			return err
		}
	}
}

// expireSome makes one plan, and carries it out.
func (e *Expirer) expireSome(ctx context.Context) error {
	pressure, err := e.metaPressure(ctx)
	if err != nil {
		return err
	}
	var plan expiryPlan
	var old []Change
	find := func(snap node.Snapshot) (err error) {
		old, err = plan.next(snap, e.cleared)
		return err
	}
	planAndFind := func(snap node.Snapshot) (err error) {
		plan, err = planExpiry(snap, pressure)
		if err != nil {
			return err
		}
		return find(snap)
	}
	// The first look disturbs no writer. The second misses no earlier record.
	if err := e.store.Node.ReadCommitted(ctx, planAndFind); err != nil {
		return err
	}
	if len(old) == 0 {
		// No record can still appear behind ItemExpired.
		e.cleared = later(e.cleared, earlier(plan.all, plan.expired))
		return nil
	}
	err = e.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		err := planAndFind(snap)
		// The plan outlives this snapshot, so it must not reach records that are yet to be made.
		plan.all = earlier(plan.all, endOf(snap.LastSeq))
		return err
	})
	for err == nil && len(old) > 0 {
		if err := e.store.Do(ctx, node.Removing, func(o inode.Op) error { return expire(o, old) }); err != nil {
			return err
		}
		e.steps.Add(1)
		last := old[len(old)-1].Cursor.Position
		plan.expired = later(plan.expired, last)
		e.cleared = later(e.cleared, earlier(plan.all, last))
		err = e.store.Node.ReadCommitted(ctx, find)
	}
	return err
}

func expire(o inode.Op, old []Change) error {
	if err := o.Lock(format.ItemExpired.Key(), lock.Write); err != nil {
		return err
	}
	expired, err := inode.ReadPosition(o.Tx, format.ItemExpired)
	if err != nil {
		return err
	}
	if _, err := o.Seq(); err != nil {
		return err
	}
	for _, c := range old {
		o.Delete(format.IndexKey(format.ZoneDeleted, c.Cursor.Seq, c.Ino))
		if c.Type == format.Directory {
			inode.DropDeletedDir(o, c.Ino, c.deletion)
		}
	}
	if last := old[len(old)-1].Cursor.Position; expired.Less(last) {
		o.Put(format.ItemExpired.Key(), last.Encode())
	}
	return o.Checkpoint()
}

// NewExpirer returns the Expirer of a node.
func NewExpirer(store *inode.Store) *Expirer { return &Expirer{store: store} }

// Steps returns how many of this node's commits have dropped records.
func (e *Expirer) Steps() uint64 { return e.steps.Load() }
