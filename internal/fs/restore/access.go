package restore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The history shows names and contents that the present may hide. So a user must pass each test twice: by the
// inode as it was at the moment, and by the inode as it is, or as it was when it was deleted. Closing a folder
// thus closes its past too, and being given a file gives none of what it held before.
//
// A namespace binds root as well. It hides its names without rm, and its contents may leave it only with rd.

// A viewer is the caller of a session, as a reader of the history.
type viewer struct {
	session fs.Session
	actor   inode.Actor
	store   *inode.Store
	history *history.Table
	limits  *inode.Limits
	// keep is the [trash] keep that is in force.
	keep time.Duration
}

func newViewer(ctx context.Context, s fs.Session) (v viewer, err error) {
	v.session = s
	v.actor, v.store, err = s.Restorer().Source()
	if err != nil {
		return v, err
	}
	v.history = history.New(v.store)
	v.limits, err = v.store.Limits(ctx)
	if err != nil {
		return v, err
	}
	err = v.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		expiry, err := inode.ReadExpiry(snap)
		v.keep = expiry.Keep
		return err
	})
	return v, err
}

// isNamespaceFolder reports whether a directory is now the folder of a namespace.
func (v viewer) isNamespaceFolder(dir format.Ino) bool {
	return slices.ContainsFunc(v.limits.Namespaces, func(ns format.Namespace) bool { return ns.Folder() == dir })
}

// namespaceOf returns the namespace that governs an inode's past: the one that it is in, or was in, or else that of its directory.
func (v viewer) namespaceOf(n *history.Node, above *format.Namespace) *format.Namespace {
	if n.Now != nil {
		above = cmp.Or(v.limits.NamespaceByID[n.Now.Namespace], above)
	}
	return cmp.Or(v.limits.NamespaceByID[n.Namespace], above)
}

// namespaceOfPath returns the namespace that holds a path from the root, or nil.
func (v viewer) namespaceOfPath(name string) *format.Namespace {
	name = strings.Join(splitPath(name), "/") + "/"
	for _, ns := range v.limits.NamespaceByID {
		if strings.HasPrefix(name, ns.Path+"/") {
			return ns
		}
	}
	return nil
}

func (v viewer) permitInNamespace(ns *format.Namespace, want format.Permissions) error {
	if ns != nil && !v.actor.Purpose.Allows(ns, want) {
		return syscall.EACCES
	}
	return nil
}

// permitDirectory returns EACCES unless the caller had and has some permissions on a directory.
func (v viewer) permitDirectory(view history.View, dir *history.Node, ns *format.Namespace, want inode.Permission) error {
	if err := v.permitInNamespace(ns, format.ReadMeta); err != nil || v.actor.Unrestricted() {
		return err
	}
	latest, err := view.Latest(dir.Ino)
	if err == nil && (!view.Allows(dir, v.actor.Caller, want) || !view.Allows(latest, v.actor.Caller, want)) {
		return syscall.EACCES
	}
	return err
}

// errNotOwner refuses a user the past of another's file.
var errNotOwner = fmt.Errorf("it was or is another user's; ask root: %w", syscall.EACCES)

// permitOwner returns errNotOwner unless an inode was and is the caller's.
func (v viewer) permitOwner(ctx context.Context, m history.Moment, n *history.Node) error {
	switch {
	case v.actor.Unrestricted():
		return nil
	case n.UID != v.actor.UID, n.Now != nil && n.Now.UID != v.actor.UID:
		return errNotOwner
	case n.Now != nil:
		return nil
	}
	return v.history.Read(ctx, m, func(view history.View) error {
		latest, err := view.Latest(n.Ino)
		if err == nil && latest.UID != v.actor.UID {
			return errNotOwner
		}
		return err
	})
}
