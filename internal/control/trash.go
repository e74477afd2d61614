package control

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/call"
)

const (
	// ListTrash sends what the caller owns in the trash, oldest first. Administrators get it all.
	ListTrash call.Method[call.None, []client.TrashEntry] = "list-trash"
	// RestoreTrash sends the outcome for each file.
	RestoreTrash call.Method[RestoreRequest, []Restored] = "restore-trash"
)

func (s *service) trashRoutes() call.Routes {
	return call.Routes{ListTrash.Handle(s.listTrash), RestoreTrash.Handle(s.restoreTrash)}
}

func (s *service) listTrash(ctx context.Context, _ call.None, send func([]client.TrashEntry) error) error {
	who := userOf(ctx)
	return s.client.Trash(ctx, func(page []client.TrashEntry) error {
		return send(slices.DeleteFunc(page, func(e client.TrashEntry) bool { return e.UID != who.uid && !who.administers() }))
	})
}
