package recovery

import (
	"context"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/volume/format"
)

// readers is how many objects' tails are read at once.
const readers = 8

// A listing is one pass over the repos. Each object in scratch has the number of the last that saw it.
type listing struct {
	*recovery
	mu   sync.Mutex // guards recovery, and the fields below
	read uint64
	// newChains is set if it has met an object of a metadata backup that the listing before did not.
	newChains bool
}

// listObjects puts in scratch every object that can describe itself, with its entries. It reads only
// those that an earlier listing could not, and reports whether the objects of metadata backups have changed.
func (r *recovery) listObjects() (chainsChanged bool, err error) {
	r.listings++
	r.objectErrors = nil
	r.Notes = nil
	l := &listing{recovery: r}
	group, ctx := errgroup.WithContext(r.ctx)
	group.SetLimit(readers)
	noting := repo.WithNotes(ctx, func(note string) { r.Notes = append(r.Notes, note) })
	for name, in := range r.repos {
		for e, listErr := range in.List(noting) {
			if listErr != nil {
				group.Go(func() error { return l.fail(ctx, listErr, false) })
			} else if e.Kind != repo.Leftover && e.Kind != repo.Hidden {
				group.Go(func() error { return l.visit(ctx, name, in, e) })
			}
		}
	}
	if err := group.Wait(); err != nil {
		return false, err
	}
	for id := range r.chains {
		if !r.isListed(id) {
			delete(r.chains, id)
			chainsChanged = true
		}
	}
	return chainsChanged || l.newChains, r.vetPlainObjects()
}

// isListed reports whether an object could be read, and was there at the last listing. One that
// only an earlier listing saw has been deleted by the old owner, and no file may be given a part in it.
func (r *recovery) isListed(id format.ObjectID) bool {
	row := r.scratch.get(objects, id[:])
	return row != nil && row[0] == r.listings
}

// putObject stores an object's record under the number of the listing.
func (r *recovery) putObject(id format.ObjectID, record []byte) error {
	return r.scratch.put(objects, id[:], append([]byte{r.listings}, record...))
}

func (l *listing) visit(ctx context.Context, name string, in *encryption.Repo, e repo.Entry) error {
	obj := objectio.New(format.ObjectID(e.ID), name, in)
	obj.Placement = e.Placement
	obj.Size = uint64(e.Size)
	obj.Degraded = e.Degraded
	if known, err := l.markIfKnown(obj.ID); known {
		return err
	}
	tail, err := obj.ListedTail(ctx, in)
	if err != nil {
		certain := obj.IsDamage(ctx, err)
		if certain {
			err = fmt.Errorf("repo %s: object %s cannot be read, or was never finished: %w", name, e.ID, err)
		}
		return l.fail(ctx, err, certain)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.isListed(obj.ID) {
		return nil // a write that was repeated has left two objects under one id
	}
	return l.add(obj, tail)
}

// markIfKnown counts an object, and reports whether it has been read already.
func (l *listing) markIfKnown(id format.ObjectID) (known bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.read++
	l.Progress("objects", l.read, 0)
	row := l.scratch.get(objects, id[:])
	if row == nil {
		return false, nil
	}
	return true, l.putObject(id, row[1:])
}

func (l *listing) fail(ctx context.Context, cause error, certain bool) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := l.tolerate(cause, certain); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.objectErrors = append(l.objectErrors, cause)
	return nil
}

// tolerate returns nil if the recovery is to go on without something that it could not read. It
// does so unasked only for damage that is certain. Anything else may be back in a minute, and to go
// on would leave out files that are not lost at all.
func (r *recovery) tolerate(cause error, certain bool) error {
	// With Partial a wrong key file would take the repos from their owner, for a volume with nothing in it.
	if encryption.IsKeyError(cause) {
		return fmt.Errorf("%w and start again, or if that key is gone for good, list it in lost_keys", cause)
	}
	if certain || r.Partial {
		return nil
	}
	return fmt.Errorf("%w; this may pass, so mend it and start again, or pass --partial to do without", cause)
}

func (l *listing) add(obj *objectio.Object, tail object.Tail) error {
	if tail.Link != nil {
		obj.Image = obj.ID
		l.chains[obj.ID] = &link{Object: *obj, Link: *tail.Link, length: tail.Start}
		l.newChains = true
		return l.putObject(obj.ID, obj.Encode())
	}
	for i := range tail.Table.Entries {
		e := &tail.Table.Entries[i]
		e.Part.Repo = obj.Repo
		e.Part.Object = obj.ID
		e.Part.Entry = uint32(i)
		if err := l.scratch.put(entries, entryKey(e), encodeEntry(e)); err != nil {
			return err
		}
		l.highest = max(l.highest, uint64(e.Ino))
	}
	return l.putObject(obj.ID, obj.Encode())
}
