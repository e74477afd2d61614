package query

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxFolders bounds the directories that a userView remembers.
const maxFolders = 1 << 15

// A userView is the volume as one user may see it, for find and du. It reads a
// snapshot, so it takes no inode's lock and holds up no writer.
//
// Nothing keeps a snapshot's blocks from being reused. So all work goes in
// steps, each of which has no effect unless it succeeds, and a step that meets
// a reused block is repeated on a newer snapshot.
type userView struct {
	store  *inode.Store
	ctx    context.Context
	viewer inode.Caller
	snap   node.Snapshot
	// closed holds the namespaces whose metadata may not be read.
	closed map[format.NamespaceID]*format.Namespace
	// unreadable holds those whose contents scoutctl may not read.
	unreadable map[format.NamespaceID]bool
	// starts holds the directories at which walks began, and folders what lies
	// below them, or nil for a directory that does not.
	starts, folders map[format.Ino]*folder
}

// A folder is a directory at or below a start. It is never changed once in use.
type folder struct {
	parent *folder // nil for a start
	ino    format.Ino
	pos    uint64 // in its parent; for a start, its number among them
	name   string
	depth  int
	// loopMarker is the inode of a folder above it. To meet that again is a loop.
	loopMarker format.Ino
	// listable and searchable are the rights to its names, and to what they name.
	listable, searchable bool
}

func (v View) newUserView(ctx context.Context) (*userView, error) {
	if err := v.actor.Check(); err != nil {
		return nil, err
	}
	s := &userView{store: v.store, ctx: ctx, viewer: v.viewer(), closed: map[format.NamespaceID]*format.Namespace{}, starts: map[format.Ino]*folder{}}
	l, err := v.store.Limits(ctx)
	if err != nil {
		return nil, err
	}
	s.unreadable = map[format.NamespaceID]bool{}
	for id, ns := range l.NamespaceByID {
		s.unreadable[id] = !inode.Batch.Allows(ns, format.ReadData)
		if !v.actor.Purpose.Allows(ns, format.ReadMeta) {
			s.closed[id] = ns
		}
	}
	return s, s.refresh(func() error { return nil })
}

func (s *userView) refresh(step func() error) error {
	return s.store.Node.ReadAfterBarrier(s.ctx, func(snap node.Snapshot) error {
		s.snap, s.folders = snap, map[format.Ino]*folder{}
		return step()
	})
}

// read runs one step, perhaps several times.
func (s *userView) read(step func() error) error {
	if err := s.ctx.Err(); err != nil {
		return err
	}
	if len(s.folders) > maxFolders {
		clear(s.folders)
	}
	if err := step(); !errors.Is(err, blockdev.ErrMismatch) {
		return err
	}
	return s.refresh(step)
}

// seesAll reports whether no permission can stop the viewer.
func (s *userView) seesAll() bool { return s.viewer.UID == 0 && len(s.closed) == 0 }

// hides reports whether an inode's namespace keeps its attributes from view.
func (s *userView) hides(in *format.Inode) bool {
	return len(s.closed) > 0 && s.closed[in.Namespace] != nil && in.Flags&format.FlagNamespaceRoot == 0
}

func (s *userView) may(in *inode.Inode, want inode.Permission) (bool, error) {
	if s.closed[in.Namespace] != nil {
		return false, nil
	}
	err := s.store.CheckAccess(s.snap, s.viewer, in, want)
	if errors.Is(err, syscall.EACCES) {
		return false, nil
	}
	return err == nil, err
}

// enter returns the folder for an entry of parent. One that has gone is empty.
func (s *userView) enter(parent *folder, e format.Dirent) (*folder, error) {
	f := &folder{parent: parent, ino: e.Ino, pos: e.Pos, name: e.Name, loopMarker: e.Ino, listable: true, searchable: true}
	if parent != nil {
		f.depth = parent.depth + 1
		if f.depth&(f.depth-1) != 0 {
			f.loopMarker = parent.loopMarker
		}
	}
	if s.seesAll() {
		return f, nil
	}
	in, err := inode.Read(s.snap, e.Ino)
	if errors.Is(err, syscall.ESTALE) {
		return f, nil
	} else if err != nil {
		return nil, err
	}
	f.listable, err = s.may(in, inode.MayRead)
	if err == nil {
		f.searchable, err = s.may(in, inode.MayExecute)
	}
	return f, err
}

// accessible reports whether a walk would see all about the folder's entries.
func (f *folder) accessible() bool { return f != nil && f.listable && f.searchable }

// folderOf returns the folder of a directory, or nil if no walk from a start would reach it.
func (s *userView) folderOf(dir format.Ino) (*folder, error) {
	if f := s.starts[dir]; f != nil {
		return f, nil
	}
	if f, known := s.folders[dir]; known {
		return f, nil
	}
	s.folders[dir] = nil // ends a loop, which only damage could make
	above, pos, err := inode.FirstLink(s.snap, dir)
	if errors.Is(err, syscall.ENOENT) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	parent, err := s.folderOf(above)
	if !parent.accessible() {
		return nil, err
	}
	links := []*format.Link{{Dir: above, Pos: pos}}
	if err := inode.FillNames(s.snap, links); err != nil {
		return nil, err
	}
	s.folders[dir], err = s.enter(parent, format.Dirent{Name: links[0].Name, Ino: dir, Pos: pos})
	return s.folders[dir], err
}

// resolve follows a path from the root, and no symlink. Its failure is in the step.
func (s *userView) resolve(path string) (at step, err error) {
	in, err := inode.Read(s.snap, format.RootIno)
	for name := range inode.PathNames(path) {
		if err == nil {
			in, err = s.lookup(in, name)
		}
	}
	if err == nil && s.hides(&in.Inode) {
		err = syscall.EACCES
	}
	if errno, expected := err.(syscall.Errno); expected { //nolint:errorlint // a wrapped one is the device's
		return step{failure: errno}, nil
	} else if err != nil {
		return at, err
	}
	return step{ino: in.Ino, kind: in.Type(), in: &in.Inode}, nil
}

func (s *userView) lookup(dir *inode.Inode, name string) (*inode.Inode, error) {
	if dir.Type() != format.Directory {
		return nil, syscall.ENOTDIR
	}
	if err := inode.CheckName(name); err != nil {
		return nil, err
	}
	allowed, err := s.may(dir, inode.MayExecute)
	if err != nil {
		return nil, err
	}
	if !allowed {
		return nil, syscall.EACCES
	}
	value, found, err := s.snap.Get(s.store.NameKey(dir.Ino, name))
	if err != nil {
		return nil, err
	} else if !found {
		return nil, syscall.ENOENT
	}
	e, err := format.ParseName(value)
	if err != nil {
		return nil, err
	}
	return inode.Read(s.snap, e.Ino)
}

// begin makes a directory a start.
func (s *userView) begin(dir format.Ino, number int) (start *folder, err error) {
	err = s.read(func() error {
		start, err = s.enter(nil, format.Dirent{Ino: dir, Pos: uint64(number)})
		return err
	})
	s.starts[dir], s.folders = start, map[format.Ino]*folder{}
	return start, err
}

// ancestors returns the folders from the start down to f.
func (f *folder) ancestors() (line []*folder) {
	for ; f != nil; f = f.parent {
		line = append(line, f)
	}
	slices.Reverse(line)
	return line
}

// A pathBuilder writes paths from the start. It keeps only the last folder's, since
// to keep them all would take the square of a tree's depth.
type pathBuilder struct {
	last   *folder
	prefix []byte
}

func (sp *pathBuilder) path(dir *folder, name []byte) string {
	if dir != sp.last {
		sp.last, sp.prefix = dir, sp.prefix[:0]
		for _, f := range dir.ancestors() {
			if f.parent != nil {
				sp.prefix = append(append(sp.prefix, f.name...), '/')
			}
		}
	}
	return string(sp.prefix) + string(name)
}

// linksRead counts the back references that find and du have read, for tests of their cost.
var linksRead atomic.Uint64
