// Package query answers questions about many files at once: what has changed, find, du and quotas.
//
// A query reads a snapshot, so it locks no inode and holds up no writer. It shows a
// user only what the same tools would on a mount. An fs.Session makes the [View] for its caller.
package query

import (
	"context"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxPage is the most changes in a page.
const maxPage = 10000

// A View answers queries for one user, who sees only what the same calls on a mount would show.
type View struct {
	store *inode.Store
	actor inode.Actor
}

// NewView is for fs.Session, whose Query method is the way to get a View.
func NewView(store *inode.Store, actor inode.Actor) View { return View{store, actor} }

// Changes answers from the volume's indexes, at a cost that depends only on the
// answer. It includes every change that any node finished before the call, and
// no later change ever appears at or behind a cursor that it returned.
//
// The limit is 10,000 by default, and at most. Long paths end a page sooner.
// The user sees only what lies in directories that they could list.
func (v View) Changes(ctx context.Context, q changes.Query) (page changes.Page, err error) {
	if err := v.actor.Check(); err != nil {
		return page, err
	}
	if q.Limit <= 0 || q.Limit > maxPage {
		q.Limit = maxPage
	}
	err = v.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		page, err = changes.Read(snap, q)
		if err != nil || q.NoPaths && v.actor.Unrestricted() {
			return err
		}
		return changes.NewPathResolver(v.store, snap, v.viewer()).FillPaths(&page, !q.NoPaths)
	})
	return page, err
}

// viewer is the user for whom paths are found.
func (v View) viewer() inode.Caller {
	if v.actor.Unrestricted() {
		return inode.Caller{}
	}
	return v.actor.Caller
}

// Paths returns one current path for each inode. It is empty for an inode that has
// no name in a directory which the user could list.
func (v View) Paths(ctx context.Context, inos []format.Ino) ([]changes.Path, error) {
	if err := v.actor.Check(); err != nil {
		return nil, err
	}
	return v.pathsIn(ctx, v.store.ReadLatest, inos)
}

// RecentPaths is Paths as of the last commit, and so waits for no lock.
func (v View) RecentPaths(ctx context.Context, inos []format.Ino) ([]changes.Path, error) {
	if err := v.actor.Check(); err != nil {
		return nil, err
	}
	return v.pathsIn(ctx, v.store.Node.ReadCommitted, inos)
}

func (v View) pathsIn(ctx context.Context, take func(context.Context, func(node.Snapshot) error) error, inos []format.Ino) (paths []changes.Path, err error) {
	err = take(ctx, func(snap node.Snapshot) error {
		resolver := changes.NewPathResolver(v.store, snap, v.viewer())
		paths = make([]changes.Path, len(inos))
		for i, ino := range inos {
			p, err := resolver.Path(ino)
			if err != nil && !errors.Is(err, syscall.ENOENT) {
				return err
			}
			if !p.Hidden() {
				paths[i] = p
			}
		}
		return nil
	})
	return paths, err
}
