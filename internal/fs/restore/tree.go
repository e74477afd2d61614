package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Tree is a file or a directory at a moment, as the caller of one session may see it.
type Tree struct {
	viewer
	// Moment is when.
	Moment history.Moment
	// path is where the tree goes if it is restored in place.
	path string
	// way ends with the top, and has the directories above that as far as they are known.
	way []*history.Node
	// namespace is the one that held the top, if any.
	namespace *format.Namespace
}

func (t *Tree) top() *history.Node { return t.way[len(t.way)-1] }

// CanUndo reports whether the history will still have the present, once the tree has been restored.
func (t *Tree) CanUndo() bool { return t.keep > 0 }

// ErrAbsent means that a path led to nothing at a moment.
var ErrAbsent = fmt.Errorf("nothing had that path at that moment: %w", syscall.ENOENT)

// Find returns what had a path, from the root, at a moment. Where one of its names was not in use then, the
// file or directory that has it now stands in, wherever that was. So a tree is also found under a new name.
func Find(ctx context.Context, s fs.Session, m history.Moment, name string) (*Tree, error) {
	v, err := newViewer(ctx, s)
	if err != nil {
		return nil, err
	}
	return v.find(ctx, m, name)
}

func (v viewer) find(ctx context.Context, m history.Moment, name string) (*Tree, error) {
	t := &Tree{viewer: v, Moment: m, path: strings.Join(splitPath(name), "/")}
	start, names := format.RootIno, splitPath(name)
	if m.Snapshot != nil {
		var err error
		start = m.Snapshot.Root
		names, err = v.belowSnapshot(ctx, m.Snapshot, names)
		if err != nil {
			return nil, err
		}
	}
	err := v.history.Read(ctx, m, func(view history.View) error {
		return t.follow(view, start, len(names), func(i int, dir format.Ino) (format.Ino, error) { return lookUp(view, dir, names[i]) })
	})
	return t, err
}

// follow fills in the way, from a directory down so many names.
func (t *Tree) follow(view history.View, at format.Ino, count int, step func(i int, dir format.Ino) (format.Ino, error)) error {
	t.way, t.namespace = nil, nil
	for i := 0; ; i++ {
		n, err := view.Node(at)
		if err != nil {
			return err
		}
		t.way, t.namespace = append(t.way, n), t.namespaceOf(n, t.namespace)
		if i == count {
			t.namespace = cmp.Or(t.namespace, t.namespaceOfPath(t.path))
			return nil
		}
		if n.Type() != format.Directory {
			return ErrAbsent
		}
		if err := t.permitDirectory(view, n, t.namespace, inode.MayExecute); err != nil {
			return err
		}
		at, err = step(i, at)
		if err != nil {
			return err
		}
	}
}

func lookUp(view history.View, dir format.Ino, name string) (format.Ino, error) {
	ino, err := view.Lookup(dir, name)
	if !errors.Is(err, syscall.ENOENT) {
		return ino, err
	}
	ino, err = view.LookupPresent(dir, name)
	existed := false
	if err == nil {
		existed, err = view.Existed(ino)
	}
	if errors.Is(err, syscall.ENOENT) || err == nil && !existed {
		return 0, ErrAbsent
	}
	return ino, err
}

// errNotInSnapshot means that a path is outside a snapshot's tree.
var errNotInSnapshot = errors.New("the snapshot does not hold that path; scoutctl snapshot ls shows what it is of")

// belowSnapshot returns the names that lead from a snapshot's top to a path. The path may go by where that was, or by where it is now.
func (v viewer) belowSnapshot(ctx context.Context, s *format.Snapshot, names []string) ([]string, error) {
	top := splitPath(s.Path)
	byOldPath := len(names) >= len(top) && slices.Equal(names[:len(top)], top)
	// The snapshot does not keep the directories above its top, so a user must be able to search them as they are.
	at := format.RootIno
	for i, name := range names {
		if byOldPath && i == len(top) {
			break
		}
		e, err := v.session.LookupName(ctx, at, name)
		if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR) {
			break
		} else if err != nil {
			return nil, err
		}
		at = e.Ino
		if at == s.Root && !byOldPath {
			return names[i+1:], nil
		}
	}
	if !byOldPath {
		return nil, errNotInSnapshot
	}
	return names[len(top):], nil
}

// FindDeleted returns a directory as it was before the last burst of deletions in it, or of itself. It also counts the names
// that the burst deleted but that are younger than that. It returns history.ErrNoDeletions if there is no such burst.
// For a user, only deletions of their own files count.
func FindDeleted(ctx context.Context, s fs.Session, name string) (t *Tree, younger uint64, err error) {
	v, err := newViewer(ctx, s)
	if err != nil {
		return nil, 0, err
	}
	names := splitPath(name)
	burst, err := v.history.LastBurst(ctx, names, func(lost *format.PastState) bool { return v.actor.Unrestricted() || lost.UID == v.actor.UID })
	if err != nil {
		return nil, 0, err
	}
	t = &Tree{viewer: v, Moment: burst.Before, path: strings.Join(names, "/")}
	err = v.history.Read(ctx, t.Moment, func(view history.View) error {
		return t.follow(view, format.RootIno, len(names), func(i int, _ format.Ino) (format.Ino, error) { return burst.Way[i], nil })
	})
	return t, burst.Younger, err
}

// EachFile passes each regular file of the tree, once for each name. It is for an unrestricted caller.
// The path from the top is spelt only if asked for, and only during the call.
func (t *Tree) EachFile(ctx context.Context, fn func(n *history.Node, below func() string) error) error {
	if !t.actor.Unrestricted() {
		return syscall.EACCES
	}
	var names []string
	below := func() string { return strings.Join(names, "/") }
	var visit func(n *history.Node) error
	visit = func(n *history.Node) error {
		if n.Type() == format.Regular {
			return fn(n, below)
		}
		if n.Type() != format.Directory {
			return nil
		}
		for listing := t.history.List(t.Moment, n); !listing.Done(); {
			entries, err := listing.Next(ctx)
			for i := 0; i < len(entries) && err == nil; i++ {
				names = append(names, entries[i].Name)
				err = entries[i].Err
				if err == nil {
					err = visit(entries[i].Node)
				}
				names = names[:len(names)-1]
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	return visit(t.top())
}
