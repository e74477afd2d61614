package admin

import (
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/core"
	"github.com/scout-archive/scout/internal/rpc/call"
)

const (
	// ListTrash sends what the caller may restore at or below a path from the root, oldest first.
	ListTrash call.Method[string, []core.TrashEntry] = "list-trash"
	// RestoreTrash sends the outcome for each file.
	RestoreTrash call.Method[RestoreRequest, []Restored] = "restore-trash"
)

func (s *service) trashRoutes() call.Routes {
	return call.Routes{ListTrash.Handle(s.listTrash), RestoreTrash.Handle(s.restoreTrash)}
}

func (s *service) listTrash(ctx context.Context, below string, send func([]core.TrashEntry) error) error {
	prefix := strings.TrimPrefix(path.Clean("/"+below)+"/", "//")
	return s.client.Trash(ctx, func(page []core.TrashEntry) error {
		page = slices.DeleteFunc(page, func(e core.TrashEntry) bool { return !strings.HasPrefix("/"+e.Path+"/", prefix) })
		page, err := s.visibleTrash(ctx, page)
		if err != nil {
			return err
		}
		return send(page)
	})
}

// visibleTrash keeps the contents that were and are the caller's, in directories
// that it may search. Administrators are bound only by namespaces.
func (s *service) visibleTrash(ctx context.Context, page []core.TrashEntry) (visible []core.TrashEntry, err error) {
	who, barred := core.Caller{}, map[string]bool{}
	if u := userOf(ctx); !u.administers() {
		who = u.caller()
	}
	for _, e := range page {
		if who.UID != 0 && (e.UID != who.UID || e.FormerUID != who.UID) {
			continue
		}
		dir := path.Dir(e.Path)
		if _, known := barred[dir]; !known {
			_, err := s.client.Resolve(ctx, who, e.Path)
			if _, refusal := errors.AsType[syscall.Errno](err); err != nil && !refusal {
				return nil, err
			}
			barred[dir] = errors.Is(err, syscall.EACCES)
		}
		if !barred[dir] {
			visible = append(visible, e)
		}
	}
	return visible, nil
}
