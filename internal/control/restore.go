package control

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/client"
)

// A RestoreRequest names files by their paths from the root of the volume.
type RestoreRequest struct {
	Paths     []string
	Recursive bool
	// ID picks one entry of the trash. Without it, each path gets its newest.
	ID string
	// To, if set, is where the one path goes.
	To string
}

// Restored is the outcome for one file.
type Restored struct {
	Index int    // in the request's paths
	Below string // the rest of the path
	Error string
}

// TrashID returns the name by which a user picks an entry of the trash.
func TrashID(e *client.TrashEntry) string { return fmt.Sprintf("%d.%d", e.Ino, e.Version) }

// A match is an entry of the trash that a request's path names.
type match struct {
	Restored
	entry client.TrashEntry
}

func (s *service) restoreTrash(ctx context.Context, request RestoreRequest, send func([]Restored) error) error {
	if s.readOnly {
		return errReadOnly
	}
	matches, err := s.matchTrash(ctx, &request)
	if err != nil {
		return err
	}
	var outcomes []Restored
	matched := make([]bool, len(request.Paths))
	for _, name := range slices.Sorted(maps.Keys(matches)) {
		m := matches[name]
		matched[m.Index] = true
		if request.To != "" {
			name, m.entry.Graves = path.Join(request.To, m.Below), m.entry.Graves[:min(len(m.entry.Graves), strings.Count(m.Below, "/"))]
		}
		switch err := s.restore(ctx, &m.entry, name); {
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, syscall.EEXIST) && m.Below != "":
			continue // only what is missing from a tree is brought back
		case errors.Is(err, syscall.EEXIST):
			m.Error = "the name is in use; pass --to with another"
		case err != nil:
			m.Error = err.Error()
		}
		if outcomes = append(outcomes, m.Restored); len(outcomes) == listPage {
			if err := send(outcomes); err != nil {
				return err
			}
			outcomes = nil
		}
	}
	for i := range matched {
		if !matched[i] {
			outcomes = append(outcomes, Restored{Index: i, Error: "not in the trash; see scoutctl trash ls, or pass -r for a directory"})
		}
	}
	return errors.Join(s.client.Sync(ctx), send(outcomes))
}

// matchTrash returns the newest entry for each path that is wanted.
func (s *service) matchTrash(ctx context.Context, request *RestoreRequest) (map[string]match, error) {
	wanted, matches := map[string]int{}, map[string]match{}
	for i, p := range request.Paths {
		wanted[path.Clean("/"+p)] = i
	}
	err := s.listTrash(ctx, struct{}{}, func(page []client.TrashEntry) error {
		for _, e := range page {
			name := path.Clean("/" + e.Path)
			for above := name; request.ID == "" || request.ID == TrashID(&e); above = path.Dir(above) {
				if i, ok := wanted[above]; ok {
					matches[name] = match{Restored{Index: i, Below: strings.TrimPrefix(name[len(above):], "/")}, e}
					break
				}
				if !request.Recursive || above == "/" {
					break
				}
			}
		}
		return nil
	})
	return matches, err
}

// restore needs the rights that creating the file would.
func (s *service) restore(ctx context.Context, e *client.TrashEntry, name string) error {
	who := userOf(ctx).caller()
	names := strings.Split(strings.TrimPrefix(path.Clean("/"+name), "/"), "/")
	dir := client.Root
	for i, name := range names[:len(names)-1] {
		if err := s.client.Access(ctx, who, dir, client.MayExecute); err != nil {
			return err
		}
		a, err := s.client.Lookup(ctx, dir, name)
		if errors.Is(err, syscall.ENOENT) {
			a, err = s.remake(ctx, who, client.Place{Dir: dir, Name: name}, e, len(names)-2-i)
		}
		if dir = a.Ino; err != nil {
			return err
		}
	}
	if err := s.client.Access(ctx, who, dir, client.MayExecute|client.MayWrite); err != nil {
		return err
	}
	_, err := s.client.Restore(ctx, e, client.Place{Dir: dir, Name: names[len(names)-1]})
	return err
}

// remake makes a missing directory, some levels above an entry's own. It gets
// its old owner and mode if those are known, and is otherwise private to the file's owner.
func (s *service) remake(ctx context.Context, who client.Caller, at client.Place, e *client.TrashEntry, level int) (client.Attr, error) {
	if err := s.client.Access(ctx, who, at.Dir, client.MayExecute|client.MayWrite); err != nil {
		return client.Attr{}, err
	}
	mode, owner := uint32(0o700), client.Caller{UID: e.UID, GID: e.GID}
	if level < len(e.Graves) {
		mode, owner.UID, owner.GID = e.Graves[level].Mode&0o7777, e.Graves[level].UID, e.Graves[level].GID
	}
	if who.UID != 0 {
		mode, owner = mode|syscall.S_IRWXU, who
	}
	return s.client.Make(ctx, owner, at.Dir, at.Name, client.Spec{Mode: syscall.S_IFDIR | mode})
}
