// Package objects keeps a record of each object that the volume has put in a repo, and of the state of each repo.
//
// An id is committed before its repo sees it, and a record goes only after its object has
// been deleted. So all garbage is known by name, and nothing has to list a repo to find it.
//
// On a volume with format.FeatureArchiveIndex, each record also counts its live entries, is listed by
// what there is to do for it, and is in its repo's totals. A [Selection] and a [Census] read those.
// They only say where to look: whatever deletes an object goes by its references themselves.
package objects

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Table is the volume's record of each object, and of the state of each repo.
// What it is told about an object, it believes.
type Table struct{ store *inode.Store }

// New returns the table of a volume.
func New(store *inode.Store) *Table { return &Table{store} }

// Begin returns the id for a new object, and records this node as its
// writer, durably. So the volume knows of all that it may have put in a repo.
func (t *Table) Begin(ctx context.Context, repo string) (id format.ObjectID, err error) {
	err = t.store.Do(ctx, node.Adding, func(o inode.Op) error {
		if err := requireRepo(o, repo); err != nil {
			return err
		}
		binary.BigEndian.PutUint64(id[:], uint64(time.Now().UnixNano()))
		binary.BigEndian.PutUint64(id[8:], rand.Uint64())
		if err := o.Lock(id.Key(), lock.Write); err != nil {
			return err
		}
		_, taken, err := o.Get(id.Key())
		if err != nil {
			return err
		}
		if taken {
			return inode.ErrAgain
		}
		return save(o, &format.Object{ID: id, Repo: repo, Writer: t.store.Node.ID(), Indexed: t.store.KeepsArchiveIndex()})
	})
	if err == nil {
		err = t.store.Node.Commits.Sync(ctx)
	}
	return id, err
}

// MarkStored records that an object is durable. Of stored it takes the placement,
// the size, the pieces that are lacking, and whether it has been read back.
func (t *Table) MarkStored(ctx context.Context, stored format.Object) error {
	return t.store.Do(ctx, node.Adding, func(o inode.Op) error {
		if err := o.Lock(format.ItemRepos.Key(), lock.Write); err != nil {
			return err
		}
		obj, err := LoadOwn(o, stored.ID)
		if err != nil {
			return err
		}
		if len(obj.Placement) > 0 || len(stored.Placement) == 0 {
			return fmt.Errorf("object %s must be given one placement, once", obj.ID)
		}
		if err := requireRepo(o, obj.Repo); err != nil {
			return err
		}
		use, err := RepoUse(o, obj.Repo)
		if err != nil {
			return err
		}
		use.Objects, use.Bytes = use.Objects+1, use.Bytes+stored.Size
		o.Put(use.Key(), use.Encode())
		return saveStored(o, &obj, &stored)
	})
}

// saveStored stores the record of an object that has become durable.
func saveStored(o inode.Op, obj, stored *format.Object) error {
	obj.Placement, obj.Size, obj.Image, obj.Checked = stored.Placement, stored.Size, stored.Image, stored.Checked
	obj.Bad, obj.Degraded = stored.Bad, len(stored.Bad) > 0
	if err := refusePlain(o, obj); err != nil {
		return err
	}
	return saveWithDamage(o, obj)
}

// End gives up the right to add parts. An object that was never stored is then condemned.
func (t *Table) End(ctx context.Context, id format.ObjectID) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		obj, err := LoadOwn(o, id)
		if err != nil {
			return err
		}
		obj.Writer = 0
		return save(o, &obj)
	})
}

// Get returns the record of an object.
func (t *Table) Get(ctx context.Context, id format.ObjectID) (obj format.Object, err error) {
	err = t.store.Do(ctx, node.Reading, func(o inode.Op) error {
		obj, err = Load(o, id, lock.Read)
		obj.Placement = append([]byte(nil), obj.Placement...)
		return err
	})
	return obj, err
}

// Refs returns up to limit references to an object, from an entry on.
func (t *Table) Refs(ctx context.Context, id format.ObjectID, entry uint32, limit int) (refs []format.Ref, err error) {
	err = t.store.Do(ctx, node.Reading, func(o inode.Op) error {
		refs = nil
		return o.Scan(id.RefKey(entry, 0), id.RefKey(entry, 0).EndOfType(), func(k format.Key, value []byte) (bool, error) {
			ref, err := format.ParseRef(k, value)
			refs = append(refs, ref)
			return len(refs) < limit, err
		})
	})
	return refs, err
}

// ErrNoObject means that an object is not, or is no longer, in the catalogue.
var ErrNoObject = errors.New("not in the catalogue")

// RepoUse returns how many objects of file data a repo has in the catalogue, and their size.
func RepoUse(o inode.Op, name string) (format.RepoUsage, error) {
	use := format.RepoUsage{Name: name}
	value, ok, err := o.Get(use.Key())
	if err != nil || !ok {
		return use, err
	}
	return format.ParseRepoUsage(value)
}

// requireRepo keeps a repo in the configuration until the operation ends.
func requireRepo(o inode.Op, name string) error {
	cfg, err := inode.ReadConfig(o.Tx)
	if err != nil {
		return err
	}
	if _, ok := cfg.Repo(name); !ok {
		return fmt.Errorf("repo %s is not in the configuration", name)
	}
	return nil
}

// RepoUse returns how many objects a repo has in the catalogue, and their size.
func (t *Table) RepoUse(ctx context.Context, repo string) (use format.RepoUsage, err error) {
	err = t.store.Do(ctx, node.Reading, func(o inode.Op) error {
		use, err = RepoUse(o, repo)
		return err
	})
	return use, err
}

// Import puts an object in the catalogue. Its references come later.
func (t *Table) Import(ctx context.Context, obj format.Object) error {
	obj.Indexed = t.store.KeepsArchiveIndex()
	return t.store.Do(ctx, node.Adding, func(o inode.Op) error {
		for _, k := range []format.Key{format.ItemRepos.Key(), obj.ID.Key()} {
			if err := o.Lock(k, lock.Write); err != nil {
				return err
			}
		}
		if err := saveWithDamage(o, &obj); err != nil || !obj.Counted() {
			return err
		}
		use, err := RepoUse(o, obj.Repo)
		use.Objects, use.Bytes = use.Objects+1, use.Bytes+obj.Size
		o.Put(use.Key(), use.Encode())
		return err
	})
}

// Hold keeps an object from garbage collection and repacking.
func (t *Table) Hold(ctx context.Context, id format.ObjectID) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		obj, err := Load(o, id, lock.Write)
		if err != nil {
			return err
		}
		obj.Held = true
		return save(o, &obj)
	})
}

// maxSuccessors bounds an object's record. One pack is repacked into a few at most.
const maxSuccessors = 64

// AddSuccessor notes that one object has contents for a restored file which another has too.
func (t *Table) AddSuccessor(ctx context.Context, id, successor format.ObjectID) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error { return AddSuccessor(o, id, successor) })
}

// AddSuccessor is Table.AddSuccessor within an operation.
func AddSuccessor(o inode.Op, id, successor format.ObjectID) error {
	obj, err := Load(o, id, lock.Write)
	if err != nil || id == successor || slices.Contains(obj.Successors, successor) || len(obj.Successors) >= maxSuccessors {
		return err
	}
	obj.Successors = append(obj.Successors, successor)
	return save(o, &obj)
}
