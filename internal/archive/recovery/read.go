package recovery

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/internal/archive/object"
	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/archive/stored"
	"github.com/scout-archive/scout/internal/core"
	"github.com/scout-archive/scout/internal/format"
)

// readers is how many objects' tails are read at once.
const readers = 8

// A link is an object of a stored namespace.
type link struct {
	stored.Object
	object.Link
	length int64 // of its records
	bad    bool
}

// readObjects puts every object that can describe itself in the catalogue, and its entries in scratch.
func (r *recovery) readObjects() error {
	var mu sync.Mutex // guards r
	var read uint64
	group, ctx := errgroup.WithContext(r.ctx)
	group.SetLimit(readers)
	listing := repo.WithNotes(ctx, func(note string) { r.Notes = append(r.Notes, note) })
	for name, in := range r.repos {
		for e, listErr := range in.List(listing) {
			if listErr == nil && (e.Kind == repo.Leftover || e.Kind == repo.Hidden) {
				continue
			}
			group.Go(func() error {
				obj := stored.Object{In: in, Object: core.Object{ID: core.ObjectID(e.ID), Repo: name, Placement: e.Placement, Size: uint64(e.Size)}}
				tail, err := object.Tail{}, listErr
				if err == nil {
					tail, err = obj.Tail(ctx)
				}
				mu.Lock()
				defer mu.Unlock()
				read++
				switch r.Progress("objects", read, 0); {
				case ctx.Err() != nil:
					return ctx.Err()
				case listErr != nil && !r.Partial:
					return fmt.Errorf("%w; mend that and start again, or pass --partial to do without", listErr)
				case listErr != nil:
					r.problem(listErr)
				case err != nil:
					r.problem(fmt.Errorf("repo %s: object %s cannot be read, or was never finished: %w", name, e.ID, err))
				default:
					return r.addObject(obj, tail)
				}
				return nil
			})
		}
	}
	return group.Wait()
}

func (r *recovery) addObject(obj stored.Object, tail object.Tail) error {
	if tail.Link != nil {
		r.chains[obj.ID], obj.Image = &link{Object: obj, Link: *tail.Link, length: tail.Start}, obj.ID
		return r.catalog.ImplantObject(r.ctx, obj.Object)
	}
	for i := range tail.Table.Entries {
		e := &tail.Table.Entries[i]
		e.Part.Repo, e.Part.Object, e.Part.Entry = obj.Repo, obj.ID, uint32(i)
		if err := r.scratch.put(entries, entryKey(e), encodeEntry(e)); err != nil {
			return err
		}
		r.highest = max(r.highest, uint64(e.Ino))
	}
	return r.catalog.ImplantObject(r.ctx, obj.Object)
}

// readNamespace loads the newest namespace whose whole chain can be read.
func (r *recovery) readNamespace() error {
	var tips []*link
	for _, l := range r.chains {
		if l.Horizon != 0 {
			tips = append(tips, l)
		}
	}
	slices.SortFunc(tips, func(a, b *link) int { return cmp.Or(cmp.Compare(b.Epoch, a.Epoch), cmp.Compare(b.Horizon, a.Horizon)) })
	for _, tip := range tips {
		loaded, err := r.load(r.chainTo(tip))
		if err != nil {
			return err
		}
		if !loaded {
			continue
		}
		if r.source, r.AsOf = tip.Link, time.Unix(0, int64(tip.Horizon)); tip.Horizon != tips[0].Horizon {
			r.problem(fmt.Errorf("the namespace of %s cannot be read, so an older one is used", time.Unix(0, int64(tips[0].Horizon)).Format(time.DateTime)))
		}
		r.LeftOut = slices.DeleteFunc(slices.Clone(tip.Repos), func(name string) bool { return r.repos[name] != nil })
		return nil
	}
	r.problem(errors.New("no stored namespace can be read, so every file goes to lost+found, deleted ones too"))
	return r.scratch.empty(records)
}

// chainTo returns a chain from its first object, or nil if one is missing or bad.
func (r *recovery) chainTo(tip *link) (chain []*link) {
	for l := tip; l != nil && !l.bad && len(chain) < len(r.chains); l = r.chains[l.Previous] {
		if chain = append(chain, l); l.Previous == (core.ObjectID{}) {
			slices.Reverse(chain)
			return chain
		}
	}
	return nil
}

func (r *recovery) load(chain []*link) (loaded bool, err error) {
	if len(chain) == 0 {
		return false, nil
	}
	if err := r.scratch.empty(records); err != nil {
		return false, err
	}
	for i, l := range chain {
		r.Progress("namespace", uint64(i), uint64(len(chain)))
		body := l.Open(r.ctx, 0, l.length)
		unreadable := object.ReadRecords(body, func(record *format.Record, row []byte) error {
			err = r.addRecord(record, row)
			return err
		})
		if body.Close(); err != nil || r.ctx.Err() != nil {
			return false, cmp.Or(err, r.ctx.Err())
		}
		if l.bad = unreadable != nil; l.bad {
			r.problem(fmt.Errorf("repo %s: object %s of the namespace: %w", l.Repo, l.ID, unreadable))
			return false, nil
		}
	}
	return true, nil
}

func (r *recovery) addRecord(record *format.Record, row []byte) error {
	r.highest = max(r.highest, uint64(record.Ino))
	for _, name := range record.Names {
		r.highest = max(r.highest, name.Pos)
	}
	if len(record.Names) == 0 {
		row = nil
	}
	return r.scratch.put(records, inoKey(record.Ino), row)
}
