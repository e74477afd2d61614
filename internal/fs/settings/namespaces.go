package settings

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lock/filelock"
)

// tagStep is how many entries one step tags. It holds the lock of each.
const tagStep = 64

// Resume does what an Apply has left undone, unless another node is at it.
func (c *Config) Resume(ctx context.Context) error { return c.applyNamespaces(ctx, false) }

// applyNamespaces does what the stored limits leave to do: it makes and tags
// the folders of new namespaces, and then has all mounts drop their caches. Any
// node can take this up where another stopped. If one is at it, this call waits
// or returns.
func (c *Config) applyNamespaces(ctx context.Context, wait bool) error {
	if l, err := c.store.Limits(ctx); err != nil || !l.Tagging && l.Announced == l.Revision {
		return err
	}
	// No file has inode number 0. The lock only saves work.
	exclusive := filelock.Lock{Owner: filelock.Owner{ID: rand.Uint64()}, Type: filelock.Exclusive}
	err := c.store.Node.FileLocks.Set(ctx, exclusive, wait)
	if errors.Is(err, syscall.EAGAIN) {
		return nil
	}
	if err != nil {
		return err
	}
	err = errors.Join(c.tagNamespaces(ctx), c.announceLimits(ctx))
	exclusive.Type = filelock.Unlock
	return errors.Join(err, c.store.Node.FileLocks.Set(context.WithoutCancel(ctx), exclusive, false))
}

func (c *Config) tagNamespaces(ctx context.Context) (failure error) {
	l, err := c.store.Limits(ctx)
	if err != nil {
		return err
	}
	for _, ns := range l.Namespaces {
		if err := c.tagNamespace(ctx, ns.ID); err != nil && failure == nil {
			failure = fmt.Errorf("namespace %s: folder %q: %w", ns.Name, ns.Path, err)
		}
	}
	return failure
}

func (c *Config) tagNamespace(ctx context.Context, id format.NamespaceID) error {
	ns, err := c.recordPath(ctx, id)
	if ns == nil {
		return err
	}
	if err := c.store.Do(ctx, node.Removing, func(o inode.Op) error { return tagFolder(o, ns) }); err != nil {
		return err
	}
	if err := c.tagBelow(ctx); err != nil {
		return err
	}
	return c.editNamespace(ctx, id, func(l *format.Limits, ns *format.Namespace) {
		ns.Tagged = true
		l.Revision++
	})
}

// recordPath returns the namespace once its path is known to lead through its PathDirs,
// which no one can then move; or nil if it needs no tagging.
func (c *Config) recordPath(ctx context.Context, id format.NamespaceID) (*format.Namespace, error) {
	for {
		l, err := c.store.Limits(ctx)
		if err != nil {
			return nil, err
		}
		ns := l.NamespaceByID[id]
		if ns == nil || ns.Tagged {
			return nil, nil
		}
		way, err := c.followPath(ctx, ns.Path, true)
		if err != nil {
			return nil, err
		}
		if slices.Equal(way, ns.PathDirs) {
			return ns, nil
		}
		err = c.editNamespace(ctx, id, func(_ *format.Limits, stored *format.Namespace) {
			if slices.Equal(stored.PathDirs, ns.PathDirs) {
				stored.PathDirs = way
			}
		})
		if err != nil {
			return nil, err
		}
	}
}

func tagFolder(o inode.Op, ns *format.Namespace) error {
	in, err := o.Load(ns.Folder(), lock.Write)
	if err != nil {
		return err
	}
	if err := o.Tag(in, ns); err != nil || in.Namespace != ns.ID {
		return err
	}
	in.Flags |= format.FlagNamespaceRoot
	o.Save(in)
	return nil
}

// tagBelow returns once no directory is marked as having untagged entries.
func (c *Config) tagBelow(ctx context.Context) error {
	first := format.UntaggedKey(0, 0)
	for from := first; ; {
		var marks []format.Key
		err := c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
			marks = marks[:0]
			return snap.Scan(from, from.EndOfType(), func(k format.Key, _ []byte) (bool, error) {
				marks = append(marks, k)
				return len(marks) < inode.StepItems, nil
			})
		})
		if err != nil || len(marks) == 0 && from == first {
			return err
		}
		for _, k := range marks {
			if err := c.tagEntries(ctx, format.NamespaceID(k.A), format.Ino(k.B)); err != nil {
				return err
			}
		}
		from = first
		if len(marks) == inode.StepItems {
			from = marks[len(marks)-1].Next()
		}
	}
}

// tagEntries tags what a directory holds, in steps, and then removes its mark.
func (c *Config) tagEntries(ctx context.Context, id format.NamespaceID, dir format.Ino) error {
	var after uint64
	return c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		l, err := o.Limits()
		if err != nil {
			return err
		}
		last := uint64(math.MaxUint64)
		if ns := l.NamespaceByID[id]; ns != nil {
			last, err = tagSome(o, ns, dir, after)
			if err != nil {
				return err
			}
		}
		if last < math.MaxUint64 {
			after = last
			return inode.ErrAgain
		}
		if _, err := o.Seq(); err != nil {
			return err
		}
		o.Delete(format.UntaggedKey(id, dir))
		return nil
	})
}

// tagSome returns the position of the last entry that it tagged, or the highest if no more follow.
func tagSome(o inode.Op, ns *format.Namespace, dir format.Ino, after uint64) (last uint64, err error) {
	entries, err := o.Entries(dir, after, tagStep)
	if err != nil {
		return 0, err
	}
	last = math.MaxUint64
	if len(entries) == tagStep {
		last = entries[tagStep-1].Pos
	}
	slices.SortFunc(entries, func(a, b format.Dirent) int { return cmp.Compare(a.Ino, b.Ino) })
	entries = slices.CompactFunc(entries, func(a, b format.Dirent) bool { return a.Ino == b.Ino })
	inodes := make([]*inode.Inode, len(entries))
	for i, e := range entries {
		inodes[i], err = o.Load(e.Ino, lock.Write)
		if err != nil {
			return 0, err
		}
	}
	for _, in := range inodes {
		if err := o.Tag(in, ns); err != nil {
			return 0, err
		}
		if in.Namespace != in.Stored.Namespace || in.Flags != in.Stored.Flags {
			o.Save(in)
		}
	}
	return last, nil
}

// editNamespace changes the limits durably, unless the namespace has gone.
func (c *Config) editNamespace(ctx context.Context, id format.NamespaceID, edit func(*format.Limits, *format.Namespace)) error {
	return c.store.CommitLimits(ctx, func(l *format.Limits) {
		if i := slices.IndexFunc(l.Namespaces, func(ns format.Namespace) bool { return ns.ID == id }); i >= 0 {
			edit(l, &l.Namespaces[i])
		}
	})
}

// announceLimits returns once no mount's kernel holds what it was told under earlier limits.
func (c *Config) announceLimits(ctx context.Context) error {
	l, err := c.store.Limits(ctx)
	if err != nil || l.Announced == l.Revision {
		return err
	}
	for missed := true; missed; {
		missed, err = c.invalidateMounts(ctx)
		if err == nil && missed {
			err = c.store.Node.Leader.SyncAll(ctx) // waits until that node is back, or has been expelled
		}
		if err != nil {
			return err
		}
	}
	return c.store.CommitLimits(ctx, func(stored *format.Limits) { stored.Announced = max(stored.Announced, l.Revision) })
}

func (c *Config) invalidateMounts(ctx context.Context) (missed bool, err error) {
	mounts, err := c.store.Mounts(ctx)
	if err != nil {
		return false, err
	}
	for _, id := range mounts {
		_, err = c.store.KernelOf(id).InvalidateAll(ctx, &emptypb.Empty{})
		if errors.Is(err, node.ErrNoMember) {
			missed = true
		} else if err != nil {
			return false, fmt.Errorf("have node %d drop its kernel's caches: %w", id, err)
		}
	}
	return missed, nil
}
