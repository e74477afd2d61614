package posix

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lock/filelock"
)

// tagStep is how many entries one step tags. It holds the lock of each.
const tagStep = 64

// settleNamespaces does what the stored limits leave to do: it makes and tags
// the folders of new namespaces, and then has all mounts drop their caches. Any
// node can take this up where another stopped. If one is at it, this call waits
// or returns.
func (fs *FS) settleNamespaces(ctx context.Context, wait bool) error {
	if l, err := fs.limits(ctx); err != nil || !l.tagging && l.Announced == l.Revision {
		return err
	}
	// No file has inode number 0. The lock only saves work.
	turn := filelock.Lock{Owner: filelock.Owner{ID: rand.Uint64()}, Type: filelock.Exclusive}
	if err := fs.node.SetFileLock(ctx, turn, wait); errors.Is(err, syscall.EAGAIN) {
		return nil
	} else if err != nil {
		return err
	}
	ctx = WithPurpose(ctx, Maintenance)
	err := errors.Join(fs.tagNamespaces(ctx), fs.announceLimits(ctx))
	turn.Type = filelock.Unlock
	return errors.Join(err, fs.node.SetFileLock(context.WithoutCancel(ctx), turn, false))
}

func (fs *FS) tagNamespaces(ctx context.Context) (failure error) {
	l, err := fs.limits(ctx)
	if err != nil {
		return err
	}
	for _, ns := range l.Namespaces {
		if err := fs.tagNamespace(ctx, ns.ID); err != nil && failure == nil {
			failure = fmt.Errorf("namespace %s: folder %q: %w", ns.Name, ns.Path, err)
		}
	}
	return failure
}

func (fs *FS) tagNamespace(ctx context.Context, id format.NamespaceID) error {
	ns, err := fs.fixWay(ctx, id)
	if ns == nil {
		return err
	}
	if err := fs.do(ctx, node.Removing, func(o op) error { return o.tagFolder(ns) }); err != nil {
		return err
	}
	if err := fs.tagBelow(ctx); err != nil {
		return err
	}
	return fs.editNamespace(ctx, id, func(l *format.Limits, ns *format.Namespace) {
		ns.Tagged = true
		l.Revision++
	})
}

// fixWay returns the namespace once its path is known to lead along its Way,
// which no one can then move; or nil if it needs no tagging.
func (fs *FS) fixWay(ctx context.Context, id format.NamespaceID) (*format.Namespace, error) {
	for {
		l, err := fs.limits(ctx)
		if err != nil {
			return nil, err
		}
		ns := l.namespaces[id]
		if ns == nil || ns.Tagged {
			return nil, nil
		}
		way, err := fs.followPath(ctx, ns.Path, true)
		if err != nil {
			return nil, err
		}
		if slices.Equal(way, ns.Way) {
			return ns, nil
		}
		err = fs.editNamespace(ctx, id, func(_ *format.Limits, stored *format.Namespace) {
			if slices.Equal(stored.Way, ns.Way) {
				stored.Way = way
			}
		})
		if err != nil {
			return nil, err
		}
	}
}

// followPath returns the directories of a path. It stops at one that is
// missing, or with create makes it, for the owner of the one above.
func (fs *FS) followPath(ctx context.Context, path string, create bool) (way []Ino, err error) {
	dir, err := fs.Stat(ctx, format.RootIno)
	if err != nil {
		return nil, err
	}
	for names := strings.Split(path, "/"); len(way) < len(names); {
		next, err := fs.Lookup(ctx, dir.Ino, names[len(way)])
		if errors.Is(err, syscall.ENOENT) {
			if !create {
				break
			}
			next, err = fs.Make(ctx, Caller{UID: dir.UID, GID: dir.GID}, dir.Ino, names[len(way)], Spec{Mode: syscall.S_IFDIR | 0o755})
			fs.node.Outdate(dir.Ino)
		}
		switch {
		case errors.Is(err, syscall.EEXIST):
		case err != nil:
			return nil, err
		case next.Type() != format.Directory:
			return nil, fmt.Errorf("%q is a %s, not a directory; move it away, or choose another path", strings.Join(names[:len(way)+1], "/"), next.Type())
		default:
			dir, way = next, append(way, next.Ino)
		}
	}
	return way, nil
}

func (o op) tagFolder(ns *format.Namespace) error {
	in, err := o.load(ns.Folder(), lock.Write)
	if err != nil {
		return err
	}
	if err := o.tag(in, ns); err != nil || in.Namespace != ns.ID {
		return err
	}
	in.Flags |= format.FlagTop
	o.store(in)
	return nil
}

// tagBelow returns once no directory is marked as having untagged entries.
func (fs *FS) tagBelow(ctx context.Context) error {
	first := format.UntaggedKey(0, 0)
	for from := first; ; {
		var marks []format.Key
		err := fs.node.Complete(ctx, func(snap node.Snapshot) error {
			marks = marks[:0]
			return snap.Scan(from, from.EndOfType(), func(k format.Key, _ []byte) (bool, error) {
				marks = append(marks, k)
				return len(marks) < stepItems, nil
			})
		})
		if err != nil || len(marks) == 0 && from == first {
			return err
		}
		for _, k := range marks {
			if err := fs.tagEntries(ctx, format.NamespaceID(k.A), Ino(k.B)); err != nil {
				return err
			}
		}
		from = first
		if len(marks) == stepItems {
			from = marks[len(marks)-1].Next()
		}
	}
}

// tagEntries tags what a directory holds, in steps, and then removes its mark.
func (fs *FS) tagEntries(ctx context.Context, id format.NamespaceID, dir Ino) error {
	var after uint64
	return fs.do(ctx, node.Removing, func(o op) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		l, err := o.limits()
		if err != nil {
			return err
		}
		last := uint64(math.MaxUint64)
		if ns := l.namespaces[id]; ns != nil {
			if last, err = o.tagSome(ns, dir, after); err != nil {
				return err
			}
		}
		if last < math.MaxUint64 {
			after = last
			return errAgain
		}
		if _, err := o.Seq(); err != nil {
			return err
		}
		o.Delete(format.UntaggedKey(id, dir))
		return nil
	})
}

// tagSome returns the position of the last entry that it tagged, or the highest if no more follow.
func (o op) tagSome(ns *format.Namespace, dir Ino, after uint64) (last uint64, err error) {
	entries, err := o.entries(dir, after, tagStep)
	if err != nil {
		return 0, err
	}
	last = math.MaxUint64
	if len(entries) == tagStep {
		last = entries[tagStep-1].Pos
	}
	slices.SortFunc(entries, func(a, b Dirent) int { return cmp.Compare(a.Ino, b.Ino) })
	entries = slices.CompactFunc(entries, func(a, b Dirent) bool { return a.Ino == b.Ino })
	inodes := make([]*inode, len(entries))
	for i, e := range entries {
		inodes[i], err = o.load(e.Ino, lock.Write)
		if err != nil {
			return 0, err
		}
	}
	for _, in := range inodes {
		if err := o.tag(in, ns); err != nil {
			return 0, err
		}
		if in.Namespace != in.was.Namespace || in.Flags != in.was.Flags {
			o.store(in)
		}
	}
	return last, nil
}
