package objects

import (
	"bytes"
	"context"
	"maps"
	"math"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// pageSize is how many records are read from one snapshot.
	pageSize = 1024
	// sortedRun is how many objects are taken from the index at a time, and put in order of age.
	sortedRun = 1 << 16
)

// A Selection is the objects of one repo that some job has to look at. It only saves reading the
// others. While the volume has no complete index it is all of them, and a record may change after
// it has been picked, so the job must still test each one.
type Selection struct {
	repo string
	// spans are parts of the repo's lists, in the order of their keys.
	spans []span
	also  map[format.ObjectID]bool
}

type span struct{ lo, hi format.Key }

func listSpan(repo string, list format.Type, from, to uint64) span {
	s := span{format.ObjectListKey(repo, list, from), format.ObjectListKey(repo, list, to)}
	s.hi.B = math.MaxUint64
	return s
}

// Damaged selects the objects that are degraded or lost.
func Damaged(repo string) Selection {
	return Selection{repo: repo, spans: []span{listSpan(repo, format.TypeDamaged, 0, 0)}}
}

// Sparse selects the objects that have references, and of which less than some share, from 0 to 1, may be live.
func Sparse(repo string, below float64) Selection {
	last := min(uint64(math.Ceil(100*min(below, 1))), 99) // which allows for the rounding of both numbers
	return Selection{repo: repo, spans: []span{listSpan(repo, format.TypeReferenced, 0, last)}}
}

// Unplaced selects the objects that are being written, or have been condemned.
func Unplaced(repo string) Selection {
	return Selection{repo: repo, spans: []span{listSpan(repo, format.TypeUnplaced, 0, 0)}}
}

// Backups selects the objects of metadata backups, but for the chains that begin with some objects.
func Backups(repo string, except ...format.ObjectID) Selection {
	var chains []uint64
	for _, first := range except {
		chains = append(chains, first.Key().ID)
	}
	slices.Sort(chains)
	s, from := Selection{repo: repo}, uint64(0)
	for _, chain := range chains {
		if from < chain {
			s.spans = append(s.spans, listSpan(repo, format.TypeBackupObject, from, chain-1))
		}
		from = chain + 1
	}
	s.spans = append(s.spans, listSpan(repo, format.TypeBackupObject, from, math.MaxUint64))
	return s
}

// Unused selects the objects that have no reference, and are in neither chain of the repo's metadata backup.
func Unused(repo string, backup *format.MetadataBackup) Selection {
	s := Backups(repo, backup.Current.First, backup.Next.First)
	s.spans = slices.Insert(s.spans, 0, listSpan(repo, format.TypeUnplaced, 0, 0), listSpan(repo, format.TypeUnreferenced, 0, 0))
	return s
}

// With returns a selection that also has those of some objects that are in its repo.
func (s Selection) With(ids map[format.ObjectID]bool) Selection {
	s.also = ids
	return s
}

// IsIndexed reports whether selections and a Census come from the index, and so cost only what they return.
func (t *Table) IsIndexed(ctx context.Context) (complete bool, err error) {
	err = t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		complete, err = t.store.HasArchiveIndex(snap)
		return err
	})
	return complete, err
}

// Each passes the records of a selection, as of the last commit. They come oldest first, in runs of sortedRun.
func (t *Table) Each(ctx context.Context, s Selection, fn func(*format.Object) error) error {
	indexed, err := t.IsIndexed(ctx)
	if err != nil {
		return err
	}
	if !indexed {
		return t.EachAfter(ctx, s.repo, format.ObjectID{}, fn)
	}
	also := map[uint64]bool{}
	for id := range s.also {
		also[id.Key().ID] = true
	}
	run := slices.Collect(maps.Keys(also))
	for spans := s.spans; len(spans) > 0; run = nil {
		var listed []uint64
		listed, spans, err = t.readRun(ctx, spans)
		if err != nil {
			return err
		}
		run = append(run, slices.DeleteFunc(listed, func(id uint64) bool { return also[id] })...)
		slices.Sort(run)
		for ids := range slices.Chunk(run, pageSize) {
			page, err := t.readRecords(ctx, ids)
			if err != nil {
				return err
			}
			if err := eachIn(s.repo, page, fn); err != nil {
				return err
			}
		}
	}
	return nil
}

// readRun returns the ids of the items of the first objects in some spans, and the spans that are left.
func (t *Table) readRun(ctx context.Context, spans []span) (ids []uint64, rest []span, err error) {
	err = t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		ids = nil
		for rest = slices.Clone(spans); len(rest) > 0; rest = rest[1:] {
			keys, err := inode.FirstKeys(snap, rest[0].lo, rest[0].hi, sortedRun-len(ids))
			if err != nil {
				return err
			}
			for _, k := range keys {
				ids = append(ids, k.B)
			}
			if len(ids) == sortedRun {
				rest[0].lo = keys[len(keys)-1].Next()
				break
			}
		}
		return nil
	})
	return ids, rest, err
}

// readRecords leaves out the objects that have been forgotten since they were listed.
func (t *Table) readRecords(ctx context.Context, ids []uint64) (page []format.Object, err error) {
	err = t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		page = nil
		for _, id := range ids {
			obj, found, err := readListed(snap, format.Key{B: id})
			if err != nil {
				return err
			}
			if found {
				page = append(page, obj)
			}
		}
		return nil
	})
	return page, err
}

// readListed returns the record for a key of the index.
func readListed(snap node.Snapshot, listed format.Key) (obj format.Object, found bool, err error) {
	k := format.ListedObjectKey(listed)
	value, found, err := snap.Get(k)
	if found {
		obj, err = format.ParseObject(k, value)
	}
	return obj, found, err
}

// EachAfter passes all of a repo's objects that follow an id, oldest first, as of the last commit. The zero id is the start.
func (t *Table) EachAfter(ctx context.Context, repo string, after format.ObjectID, fn func(*format.Object) error) error {
	for {
		page, err := t.List(ctx, after, pageSize)
		if err != nil || len(page) == 0 {
			return err
		}
		after = page[len(page)-1].ID
		if err := eachIn(repo, page, fn); err != nil {
			return err
		}
	}
}

func eachIn(repo string, page []format.Object, fn func(*format.Object) error) error {
	for i := range page {
		if page[i].Repo != repo {
			continue
		}
		if err := fn(&page[i]); err != nil {
			return err
		}
	}
	return nil
}

// List returns up to limit objects that follow an id, oldest first, from the
// last commit. The zero id is the start. It returns none only at the end.
func (t *Table) List(ctx context.Context, after format.ObjectID, limit int) (objects []format.Object, err error) {
	err = t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		objects = nil
		for from, more := after.Key(), true; more && len(objects) < limit; {
			from.ID, more = from.ID+1, false
			// A scan for each object steps over its references.
			err := snap.Scan(from.StartOfID(), from.EndOfZone(), func(k format.Key, value []byte) (_ bool, err error) {
				from, more = k, true
				if k.Type == format.TypeObject {
					var obj format.Object
					obj, err = format.ParseObject(k, bytes.Clone(value))
					objects = append(objects, obj)
				}
				return false, err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return objects, err
}
