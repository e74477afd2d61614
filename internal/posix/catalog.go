package posix

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Catalog is the volume's record of objects, and of the copies that they hold.
// An agent makes a copy in this order:
//
//	BeginObject   before the repo sees the id
//	ReadPieces    for the bytes
//	StoreObject   once the repo has made the object durable
//	AddPart       for each entry of the object
//	EndObject
//	Seal          once the file has all its copies; this allows Release
//
// Only the first waits for a commit. Commits keep their order, so a crash leaves
// some first steps done, and any agent can go on from there.
type Catalog struct{ fs *FS }

// Catalog returns the volume's catalogue.
func (fs *FS) Catalog() *Catalog { return &Catalog{fs} }

// BeginObject returns the id for a new object, and records this node as its
// writer, durably. So the volume knows of all that it may have put in a repo.
func (c *Catalog) BeginObject(ctx context.Context, repo string) (id format.ObjectID, err error) {
	err = c.fs.do(ctx, node.Adding, func(o op) error {
		if err := o.requireRepo(repo); err != nil {
			return err
		}
		binary.BigEndian.PutUint64(id[:], uint64(time.Now().UnixNano()))
		binary.BigEndian.PutUint64(id[8:], rand.Uint64())
		if err := o.Lock(id.Key(), lock.Write); err != nil {
			return err
		}
		if _, taken, err := o.Get(id.Key()); err != nil {
			return err
		} else if taken {
			return errAgain
		}
		o.storeObject(&format.Object{ID: id, Repo: repo, Writer: c.fs.node.ID()})
		return nil
	})
	if err == nil {
		err = c.fs.node.Sync(ctx)
	}
	return id, err
}

// StoreObject records that an object is durable. Of stored it takes the placement,
// the size, the pieces that are lacking, and whether it has been read back.
func (c *Catalog) StoreObject(ctx context.Context, stored format.Object) error {
	return c.fs.do(ctx, node.Adding, func(o op) error {
		if err := o.Lock(format.ItemRepos.Key(), lock.Write); err != nil {
			return err
		}
		obj, err := o.ownObject(stored.ID)
		if err != nil {
			return err
		}
		if len(obj.Placement) > 0 || len(stored.Placement) == 0 {
			return fmt.Errorf("object %s must be given one placement, once", obj.ID)
		}
		if err := o.requireRepo(obj.Repo); err != nil {
			return err
		}
		use, err := o.repoUse(obj.Repo)
		if err != nil {
			return err
		}
		use.Objects, use.Bytes = use.Objects+1, use.Bytes+stored.Size
		o.Put(use.Key(), use.Encode())
		return o.placeObject(&obj, &stored)
	})
}

// placeObject stores the record of an object that has become durable.
func (o op) placeObject(obj, stored *format.Object) error {
	obj.Placement, obj.Size, obj.Image, obj.Checked = stored.Placement, stored.Size, stored.Image, stored.Checked
	obj.Bad, obj.Degraded = stored.Bad, len(stored.Bad) > 0
	return o.storeCondition(obj)
}

// EndObject gives up the right to add parts. An object that was never stored is then condemned.
func (c *Catalog) EndObject(ctx context.Context, id format.ObjectID) error {
	return c.fs.do(ctx, node.Removing, func(o op) error {
		obj, err := o.ownObject(id)
		if err != nil {
			return err
		}
		obj.Writer = 0
		o.storeObject(&obj)
		return nil
	})
}

// Object returns the record of an object.
func (c *Catalog) Object(ctx context.Context, id format.ObjectID) (obj format.Object, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		obj, err = o.object(id, lock.Read)
		obj.Placement = append([]byte(nil), obj.Placement...)
		return err
	})
	return obj, err
}

// Refs returns up to limit references to an object, from an entry on.
func (c *Catalog) Refs(ctx context.Context, id format.ObjectID, entry uint32, limit int) (refs []format.Ref, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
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

func (o op) object(id format.ObjectID, m lock.Mode) (format.Object, error) {
	if err := o.Lock(id.Key(), m); err != nil {
		return format.Object{}, err
	}
	value, ok, err := o.Get(id.Key())
	if err != nil {
		return format.Object{}, err
	}
	if ok {
		if obj, err := format.ParseObject(id.Key(), value); err != nil || obj.ID == id {
			return obj, err
		}
	}
	return format.Object{}, fmt.Errorf("object %s: %w", id, ErrNoObject)
}

// ownObject locks an object that this node is writing.
func (o op) ownObject(id format.ObjectID) (format.Object, error) {
	obj, err := o.object(id, lock.Write)
	if err == nil && obj.Writer != o.fs.node.ID() {
		err = fmt.Errorf("object %s is not being written by this node", id)
	}
	return obj, err
}

func (o op) storeObject(obj *format.Object) { o.Put(obj.ID.Key(), obj.Encode()) }

func (o op) repoUse(name string) (format.RepoUse, error) {
	use := format.RepoUse{Name: name}
	value, ok, err := o.Get(use.Key())
	if err != nil || !ok {
		return use, err
	}
	return format.ParseRepoUse(value)
}

// requireRepo keeps a repo in the configuration until the operation ends.
func (o op) requireRepo(name string) error {
	cfg, err := readConfig(o.Tx)
	if err != nil {
		return err
	}
	if _, ok := cfg.Repo(name); !ok {
		return fmt.Errorf("repo %s is not in the configuration", name)
	}
	return nil
}
