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
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/fs/restore"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A match is an entry of the trash that a request's path names.
type match struct {
	// index is that path's place in the request, and below the rest of the entry's path.
	index int
	below string
	entry trash.Entry
}

// These bound the memory of a request. One with more searches the trash several times.
const (
	maxMatches    = 1 << 17
	maxMatchBytes = 32 << 20
)

func (s *Service) RestoreTrash(request *controlpb.RestoreRequest, out controlpb.Control_RestoreTrashServer) error {
	ctx := out.Context()
	if s.isReadOnly(ctx) {
		return ErrReadOnly
	}
	pending, err := s.member.Files.Audit.Begin(ctx, restoringTrash(request))
	if err != nil {
		return err
	}
	counted := &restoreCounter{Control_RestoreTrashServer: out}
	err = s.restoreTrash(request, counted)
	pending.End(ctx, fmt.Sprintf("restored %s, and %d failed", cli.Count(counted.done, "file"), counted.failed), cmp.Or(err, counted.firstFailure))
	return err
}

func restoringTrash(request *controlpb.RestoreRequest) audit.Act {
	var options []string
	if request.Recursive {
		options = append(options, "-r")
	}
	if request.Id != "" {
		options = append(options, "--id", cli.Quote(request.Id))
	}
	if request.To != "" {
		options = append(options, "--to", cli.Quote(request.To))
	}
	return audit.Act{Name: "trash restore", Summary: strings.Join(options, " "), Details: request.Paths}
}

// A restoreCounter adds up the outcomes that it sends.
type restoreCounter struct {
	controlpb.Control_RestoreTrashServer
	done, failed int
	firstFailure error
}

func (c *restoreCounter) Send(batch *controlpb.RestoredBatch) error {
	for _, f := range batch.Files {
		if f.Failure != nil {
			c.failed++
			c.firstFailure = cmp.Or(c.firstFailure, f.Failure.Err())
		} else if !f.Present {
			c.done++
		}
	}
	return c.Control_RestoreTrashServer.Send(batch)
}

func (s *Service) restoreTrash(request *controlpb.RestoreRequest, out controlpb.Control_RestoreTrashServer) error {
	ctx := out.Context()
	wanted := map[string]*wantedPath{}
	for i, p := range slices.Backward(request.Paths) {
		wanted[path.Clean("/"+p)] = &wantedPath{index: i}
	}
	if request.Recursive && request.Id == "" {
		if err := s.restoreTrees(request, wanted, out); err != nil {
			return err
		}
	}
	for after, more := "", len(wanted) > 0; more; {
		found := &matches{after: after, limit: maxMatches, byName: map[string]match{}}
		if err := s.matchTrash(ctx, request, wanted, found); err != nil {
			return err
		}
		for names := slices.Sorted(maps.Keys(found.byName)); len(names) > 0; {
			var outcomes []*controlpb.Restored
			for size := 0; len(names) > 0 && len(outcomes) < listPage && size < BatchBytes; names = names[1:] {
				m := found.byName[names[0]]
				outcomes = append(outcomes, s.restoreMatch(ctx, &m, names[0], request.To))
				size += len(m.below)
			}
			if err := cmp.Or(ctx.Err(), s.member.Node.Commits.Sync(ctx), out.Send(&controlpb.RestoredBatch{Files: outcomes})); err != nil {
				return err
			}
		}
		after, more = found.last, found.last != ""
	}
	var missing []*controlpb.Restored
	for i, p := range request.Paths {
		if w := wanted[path.Clean("/"+p)]; w != nil && !w.matched {
			missing = append(missing, &controlpb.Restored{Index: uint32(i), Failure: &rpc.Error{Text: whyMissing(request), Errno: uint32(syscall.ENOENT)}})
		}
	}
	return out.Send(&controlpb.RestoredBatch{Files: missing})
}

func whyMissing(r *controlpb.RestoreRequest) string {
	switch {
	case r.Id != "":
		return "not in the trash under that id; see scoutctl trash ls"
	case r.Recursive:
		return "not in the trash, nor is anything below it"
	}
	return "not in the trash; see scoutctl trash ls, or pass -r for a directory"
}

// isDirectory reports whether a path leads the caller to one.
func (s *Service) isDirectory(ctx context.Context, name string) bool {
	a, err := pathwalk.Resolve(ctx, sessionOf(ctx, s.member.Files, inode.Batch), name)
	return err == nil && a.Type() == format.Directory
}

// restoreMatch restores one file, and returns the outcome.
func (s *Service) restoreMatch(ctx context.Context, m *match, name, to string) *controlpb.Restored {
	outcome := &controlpb.Restored{Index: uint32(m.index), Below: m.below, Size: m.entry.Size}
	if to != "" {
		if m.below == "" && s.isDirectory(ctx, to) {
			to = path.Join(to, path.Base(name))
		}
		name, m.entry.DeletedDirs = path.Join(to, m.below), min(m.entry.DeletedDirs, strings.Count(m.below, "/"))
	}
	switch err := sessionOf(ctx, s.member.Files, inode.Batch).Trash().Restore(ctx, &m.entry, name); {
	case errors.Is(err, syscall.EEXIST) && m.below != "":
		outcome.Present = true // only what is missing from a tree is brought back
	case errors.Is(err, syscall.EEXIST):
		outcome.Failure = &rpc.Error{Text: "the name is in use; pass --to with another", Errno: uint32(syscall.EEXIST)}
	case err != nil:
		outcome.Failure = rpc.NewError(err)
	}
	return outcome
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

// A wantedPath is one of a request's paths, which may be repeated, or lie below another.
type wantedPath struct {
	index   int
	matched bool
}

// matchTrash gives each entry to the nearest of the paths that name it.
func (s *Service) matchTrash(ctx context.Context, request *controlpb.RestoreRequest, wanted map[string]*wantedPath, found *matches) error {
	longest := 1 // no longer path is looked up, which would take the square of its depth
	for name := range wanted {
		longest = max(longest, len(name))
	}
	scope := trash.Scope{Paths: slices.Sorted(maps.Keys(wanted)), Below: request.Recursive}
	return listingSession(ctx, s.member.Files).Trash().Search(ctx, scope, func(page []trash.Entry) error {
		for _, e := range page {
			name, given := path.Clean("/"+e.Path), false
			for above := name; request.Id == "" || request.Id == trashID(&e); above = above[:max(1, strings.LastIndexByte(above, '/'))] {
				if len(above) > longest {
					if !request.Recursive {
						break
					}
					continue
				}
				if w := wanted[above]; w != nil {
					below := strings.TrimPrefix(name[len(above):], "/")
					if strings.Contains(below, restore.AsideSuffix+"/") {
						break // a restore deleted it, from a folder that was never part of the tree
					}
					if !given {
						found.add(name, match{index: w.index, below: below, entry: e})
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
