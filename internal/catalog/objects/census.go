package objects

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Census describes the objects of a repo that have a placement.
type Census struct {
	format.ObjectTotals
	// Oldest is when the first of them was begun; zero if there is none.
	Oldest time.Time
	// Samples has the oldest object of each DamageKind, among those that are degraded and not lost.
	Samples map[uint64]format.Object
}

// Census describes a repo as of the last commit, and takes no lock. While the volume has no complete
// index it reads every record instead, and calls pause between pages of them.
func (t *Table) Census(ctx context.Context, repo string, pause func() error) (c Census, err error) {
	indexed := false
	err = t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		indexed, err = t.store.HasArchiveIndex(snap)
		if indexed {
			c, err = readCensus(snap, repo)
		}
		return err
	})
	if err != nil || indexed {
		return c, err
	}
	return t.CensusByScan(ctx, repo, pause)
}

func readCensus(snap node.Snapshot, repo string) (c Census, err error) {
	c.ObjectTotals, err = readTotals(snap, repo)
	if err != nil {
		return c, err
	}
	c.Samples = map[uint64]format.Object{}
	for _, list := range []format.Type{format.TypeUnreferenced, format.TypeReferenced, format.TypeBackupObject, format.TypeDegraded} {
		err := eachOldest(snap, format.ObjectListKey(repo, list, 0), func(k format.Key) error {
			if begun := time.Unix(0, int64(k.B)); c.Oldest.IsZero() || begun.Before(c.Oldest) {
				c.Oldest = begun
			}
			if list != format.TypeDegraded {
				return nil
			}
			obj, found, err := readListed(snap, k)
			if found {
				c.Samples[k.A] = obj
			}
			return err
		})
		if err != nil {
			return c, err
		}
	}
	return c, nil
}

func readTotals(snap node.Snapshot, repo string) (sum format.ObjectTotals, err error) {
	first, last := format.TotalsItem(0).Key(), format.TotalsItem(format.TotalsShares-1).Key().EndOfID()
	err = snap.Scan(first, last, func(k format.Key, value []byte) (bool, error) {
		if !format.VolumeItem(k.ID).IsTotals() {
			return true, nil
		}
		share, err := format.ParseTotalsShare(k, value)
		if share.Repo == repo {
			sum = sum.Plus(share.ObjectTotals)
		}
		return true, err
	})
	return sum, err
}

// eachOldest passes the first key with each A in a list.
func eachOldest(snap node.Snapshot, from format.Key, fn func(format.Key) error) error {
	for {
		keys, err := inode.FirstKeys(snap, from, from.EndOfType(), 1)
		if err != nil || len(keys) == 0 {
			return err
		}
		if err := fn(keys[0]); err != nil || keys[0].A == math.MaxUint64 {
			return err
		}
		from.A = keys[0].A + 1
	}
}

// CensusByScan is Census from the records and their references alone.
func (t *Table) CensusByScan(ctx context.Context, repo string, pause func() error) (Census, error) {
	c := Census{Samples: map[uint64]format.Object{}}
	for after := (format.ObjectID{}); ; {
		page, err := t.List(ctx, after, pageSize)
		if err == nil {
			err = eachIn(repo, page, func(obj *format.Object) error { return t.addToCensus(ctx, &c, obj) })
		}
		if err != nil || len(page) < pageSize {
			return c, err
		}
		after = page[len(page)-1].ID
		if err := pause(); err != nil {
			return c, err
		}
	}
}

func (t *Table) addToCensus(ctx context.Context, c *Census, obj *format.Object) error {
	if len(obj.Placement) == 0 {
		return nil
	}
	writtenOff, err := t.IsWrittenOff(ctx, obj)
	c.ObjectTotals = c.Plus(obj.Totals(!writtenOff))
	c.Oldest = cmp.Or(c.Oldest, obj.ID.Begun())
	if obj.Degraded && !obj.Lost {
		if _, met := c.Samples[obj.DamageKind()]; !met {
			c.Samples[obj.DamageKind()] = *obj
		}
	}
	return err
}

// IsWrittenOff reports whether an object is recorded as lost, and takes a copy from no file.
func (t *Table) IsWrittenOff(ctx context.Context, obj *format.Object) (bool, error) {
	if !obj.Lost {
		return false, nil
	}
	refs, err := t.Refs(ctx, obj.ID, 0, 1)
	return len(refs) == 0, err
}
