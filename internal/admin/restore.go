package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A RestoreRequest names files by their paths from the root of the volume.
type RestoreRequest struct {
	Paths     []string
	Recursive bool
	// ID picks one entry of the trash. Without it, each path gets its newest.
	ID string
	// To, if set, is where the one path goes, or the directory into which a file goes.
	To string
}

// Restored is the outcome for one file.
type Restored struct {
	Index int    // in the request's paths
	Below string // the rest of the path
	Error string
	Size  uint64
	// Present says that a file of a tree was left alone, because its name is in use.
	Present bool
}

// TrashID returns the name by which a user picks an entry of the trash.
func TrashID(e *trash.Entry) string { return fmt.Sprintf("%d.%d", e.Ino, e.Version) }

// A match is an entry of the trash that a request's path names.
type match struct {
	Restored
	entry trash.Entry
}

// These bound the memory of a request. One with more reads the trash several times.
const (
	maxMatches    = 1 << 17
	maxMatchBytes = 32 << 20
)

func (s *service) restoreTrash(ctx context.Context, request RestoreRequest, send func([]Restored) error) error {
	if s.isReadOnly(ctx) {
		return errReadOnly
	}
	wanted := map[string]*wish{}
	for i, p := range slices.Backward(request.Paths) {
		wanted[path.Clean("/"+p)] = &wish{index: i}
	}
	for after, more := "", true; more; {
		found := &matches{after: after, limit: maxMatches, byName: map[string]match{}}
		if err := s.matchTrash(ctx, &request, wanted, found); err != nil {
			return err
		}
		for names := slices.Sorted(maps.Keys(found.byName)); len(names) > 0; {
			var outcomes []Restored
			for size := 0; len(names) > 0 && len(outcomes) < listPage && size < batchBytes; names = names[1:] {
				m := found.byName[names[0]]
				s.restoreMatch(ctx, &m, names[0], request.To)
				outcomes, size = append(outcomes, m.Restored), size+len(m.Below)
			}
			if err := cmp.Or(ctx.Err(), s.client.Node.Commits.Sync(ctx), send(outcomes)); err != nil {
				return err
			}
		}
		after, more = found.last, found.last != ""
	}
	var missing []Restored
	for i, p := range request.Paths {
		if !wanted[path.Clean("/"+p)].matched {
			missing = append(missing, Restored{Index: i, Error: request.whyMissing()})
		}
	}
	return send(missing)
}

func (r *RestoreRequest) whyMissing() string {
	switch {
	case r.ID != "":
		return "not in the trash under that id; see scoutctl trash ls"
	case r.Recursive:
		return "not in the trash, nor is anything below it"
	}
	return "not in the trash; see scoutctl trash ls, or pass -r for a directory"
}

// isDirectory reports whether a path leads the caller to one.
func (s *service) isDirectory(ctx context.Context, name string) bool {
	a, err := pathwalk.Resolve(ctx, s.sessionOf(ctx, inode.Batch), name)
	return err == nil && a.Type() == format.Directory
}

// restoreMatch restores one file, and notes the outcome in its match.
func (s *service) restoreMatch(ctx context.Context, m *match, name, to string) {
	m.Size = m.entry.Size
	if to != "" {
		if m.Below == "" && s.isDirectory(ctx, to) {
			to = path.Join(to, path.Base(name))
		}
		name, m.entry.DeletedDirs = path.Join(to, m.Below), min(m.entry.DeletedDirs, strings.Count(m.Below, "/"))
	}
	switch err := s.sessionOf(ctx, inode.Batch).Trash().Restore(ctx, &m.entry, name); {
	case errors.Is(err, syscall.EEXIST) && m.Below != "":
		m.Present = true // only what is missing from a tree is brought back
	case errors.Is(err, syscall.EEXIST):
		m.Error = "the name is in use; pass --to with another"
	case err != nil:
		m.Error = err.Error()
	}
}

// matches is the newest entry for each of the first names that follow one.
type matches struct {
	// last is set once later names have had to be left for another pass.
	after, last string
	limit       int
	byName      map[string]match
	// bytes is the length of the names in byName.
	bytes int
}

func (m *matches) add(name string, newest match) {
	if name <= m.after || m.last != "" && name > m.last {
		return
	}
	if _, had := m.byName[name]; !had {
		m.bytes += len(name)
	}
	m.byName[name] = newest
	if len(m.byName) <= m.limit && m.bytes <= maxMatchBytes {
		return
	}
	names := slices.Sorted(maps.Keys(m.byName))
	last := (len(names) - 1) * 3 / 4
	m.last = names[last]
	for _, later := range names[last+1:] {
		m.bytes -= len(later)
		delete(m.byName, later)
	}
}

// A wish is one of a request's paths, which may be repeated, or lie below another.
type wish struct {
	index   int
	matched bool
}

// matchTrash gives each entry to the nearest of the paths that name it.
func (s *service) matchTrash(ctx context.Context, request *RestoreRequest, wanted map[string]*wish, found *matches) error {
	longest := 1 // no longer path is looked up, which would take the square of its depth
	for name := range wanted {
		longest = max(longest, len(name))
	}
	return s.listTrash(ctx, "/", func(page []trash.Entry) error {
		for _, e := range page {
			name, given := path.Clean("/"+e.Path), false
			for above := name; request.ID == "" || request.ID == TrashID(&e); above = above[:max(1, strings.LastIndexByte(above, '/'))] {
				if len(above) > longest {
					if !request.Recursive {
						break
					}
					continue
				}
				if w := wanted[above]; w != nil {
					if !given {
						found.add(name, match{Restored{Index: w.index, Below: strings.TrimPrefix(name[len(above):], "/")}, e})
					}
					w.matched, given = true, true
				}
				if !request.Recursive || above == "/" {
					break
				}
			}
		}
		return nil
	})
}
