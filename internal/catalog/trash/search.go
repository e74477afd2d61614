package trash

import (
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Scope is the part of the trash that a caller asks about.
type Scope struct {
	// Paths are from the root, and need not exist.
	Paths []string
	// Below adds all that lies below them.
	Below bool
}

const (
	// freeSteps is how many items a search may read whatever the size of the trash.
	freeSteps = 1024
	// maxFound bounds the memory of a search, in entries and in directories.
	maxFound = 1 << 20
	// maxTries is how often a search may start again because its snapshot has become too old.
	maxTries = 3
)

// errReadAll ends a search that cannot do better than to read the whole trash.
var errReadAll = errors.New("the whole trash must be read")

// Search is List for a caller that wants only the entries in a scope. It passes all of those, and may pass
// any others, so the caller must still test their paths.
//
// It follows the paths from the root, through the directories that exist and those that have been deleted.
// A deleted file is indexed under its last name. Overwritten contents go by their file's present name, and are
// stored with its inode. So a search costs what the paths name, now or once, and never much more than List.
func (c *Table) Search(ctx context.Context, scope Scope, each func([]Entry) error) error {
	keys, err := c.findKeys(ctx, scope)
	if errors.Is(err, errReadAll) {
		return c.List(ctx, each)
	}
	for err == nil && len(keys) > 0 {
		var entries []Entry
		var done int
		err = c.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			entries, done, err = c.describeAll(snap, keys[:min(len(keys), inode.StepItems)])
			return err
		})
		if err == nil && len(entries) > 0 {
			err = each(entries)
		}
		keys = keys[done:]
	}
	return err
}

// findKeys returns keys of format.ZoneTrash, in order. It uses one snapshot, or a rename could hide a directory from it.
func (c *Table) findKeys(ctx context.Context, scope Scope) (keys []format.Key, err error) {
	tries := 0
	err = c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		tries++
		indexed, err := c.store.HasArchiveIndex(snap)
		if err != nil {
			return err
		}
		if !indexed || tries > maxTries {
			return errReadAll
		}
		s := &search{
			ctx: ctx, snap: snap, names: &c.store.Node.Volume().Super.NameKey, below: scope.Below,
			found: map[format.Key]bool{}, walked: map[format.Ino]bool{},
			steps: freeSteps, uncounted: format.Key{Zone: format.ZoneTrash},
		}
		for _, p := range scope.Paths {
			if err := s.follow(slices.Collect(inode.PathNames(path.Clean("/" + p)))); err != nil {
				return err
			}
		}
		keys = slices.SortedFunc(maps.Keys(s.found), format.Key.Compare)
		return nil
	})
	return keys, err
}

// A search is one try of findKeys.
type search struct {
	ctx   context.Context
	snap  node.Snapshot
	names *format.NameKey
	below bool

	found  map[format.Key]bool
	walked map[format.Ino]bool
	// steps is how many more items may be read before more of the trash must be counted, from uncounted on.
	steps     int
	uncounted format.Key
}

// step accounts for one read. Nothing records the size of a tree or of the trash, and either may be far
// the larger. So the search counts the trash as it goes, and gives up if that ends first.
func (s *search) step() error {
	s.steps--
	if s.steps > 0 {
		return nil
	}
	keys, err := inode.FirstKeys(s.snap, s.uncounted, s.uncounted.EndOfZone(), freeSteps)
	if err != nil {
		return err
	}
	if len(keys) < freeSteps || len(s.found) > maxFound || len(s.walked) > maxFound {
		return errReadAll
	}
	s.uncounted = keys[len(keys)-1].Next()
	s.steps = stepsPerEntry * freeSteps
	return s.ctx.Err()
}

// stepsPerEntry is about how many items List reads for one entry.
const stepsPerEntry = 4

// isMadeUp reports whether a path can lead to entries whose place is no longer known. They are shown as
// lost+found/NUMBER, which is in no index.
func isMadeUp(names []string) bool {
	return len(names) > 0 && names[0] == "lost+found" && (len(names) == 1 || strings.Trim(names[1], "0123456789") == "")
}

// follow finds the entries of one path. Each of its beginnings may stand for
// several directories: the one that exists, and those that had its name before.
func (s *search) follow(names []string) error {
	if isMadeUp(names) || len(names) == 0 && s.below {
		return errReadAll
	}
	dirs := []format.Ino{format.RootIno}
	for ; len(names) > 0 && len(dirs) > 0; names = names[1:] {
		var next []format.Ino
		for _, dir := range dirs {
			children, err := s.lookUp(dir, names)
			if err != nil {
				return err
			}
			next = append(next, children...)
		}
		dirs = next
	}
	if !s.below {
		return nil
	}
	return s.walk(dirs)
}

// lookUp adds the files that the rest of a path names in a directory, and returns the directories for its first name.
func (s *search) lookUp(dir format.Ino, rest []string) (dirs []format.Ino, err error) {
	// A file that a recovery has put in the trash has a whole path for its name.
	lo, hi := s.names.TrashNameSpan(dir, format.TypeTrashedName, strings.Join(rest[:min(len(rest), format.MaxIndexedNames)], "/"))
	if _, err := s.addDeleted(lo, hi); err != nil {
		return nil, err
	}
	dirs, err = s.addDeleted(s.names.TrashNameSpan(dir, format.TypeDeletedName, rest[0]))
	if err != nil {
		return nil, err
	}
	value, found, err := s.snap.Get(s.names.Key(dir, format.TypeName, rest[0]))
	if err != nil || !found {
		return dirs, err
	}
	e, err := format.ParseName(value)
	switch {
	case err != nil:
	case e.Type == format.Directory:
		dirs = append(dirs, e.Ino)
	case e.Type == format.Regular && len(rest) == 1:
		err = s.addVersions(e.Ino)
	}
	return dirs, err
}

// addDeleted adds the files in a span of format.ZoneTrashNames, and returns the directories.
func (s *search) addDeleted(lo, hi format.Key) (dirs []format.Ino, err error) {
	if err := s.step(); err != nil {
		return nil, err
	}
	err = s.snap.Scan(lo, hi, func(k format.Key, _ []byte) (bool, error) {
		if k.Type == format.TypeDeletedName {
			dirs = append(dirs, format.Ino(k.B))
			return true, s.step()
		}
		return true, s.addVersions(format.Ino(k.B))
	})
	return dirs, err
}

// addVersions adds all that the trash has of a file. Its earlier versions go by the name of its last.
func (s *search) addVersions(ino format.Ino) error {
	err := inode.ScanTrash(s.snap, ino, 0, func(t format.Trashed) bool {
		s.found[t.IndexKey(ino)] = true
		return true
	})
	if err != nil {
		return err
	}
	return s.step()
}

// walk adds all that lies below some directories.
func (s *search) walk(dirs []format.Ino) error {
	for len(dirs) > 0 {
		dir := dirs[len(dirs)-1]
		dirs = dirs[:len(dirs)-1]
		if s.walked[dir] {
			continue
		}
		s.walked[dir] = true
		first := format.Key{Zone: format.ZoneTrashNames, ID: uint64(dir)}
		deleted, err := s.addDeleted(first, first.EndOfID())
		if err != nil {
			return err
		}
		present, err := s.addPresent(dir)
		if err != nil {
			return err
		}
		dirs = append(append(dirs, deleted...), present...)
	}
	return nil
}

// addPresent adds the overwritten contents of the files in a directory, and returns its subdirectories.
func (s *search) addPresent(dir format.Ino) (dirs []format.Ino, err error) {
	first := dir.Key(format.TypeEntry, 0, 0)
	err = s.snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseEntry(k, value)
		switch {
		case err != nil:
			return false, err
		case e.Type == format.Regular:
			return true, s.addVersions(e.Ino)
		case e.Type == format.Directory:
			dirs = append(dirs, e.Ino)
		}
		return true, s.step()
	})
	return dirs, err
}
