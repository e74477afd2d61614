package admin

import (
	"context"

	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/rpc/call"
)

const (
	// ListTrash sends what the caller may restore at or below a path from the root, oldest first.
	ListTrash call.Method[string, []trash.Entry] = "list-trash"
	// RestoreTrash sends the outcome for each file.
	RestoreTrash call.Method[RestoreRequest, []Restored] = "restore-trash"
)

func (s *service) trashRoutes() call.Routes {
	return call.Routes{ListTrash.Handle(s.listTrash), RestoreTrash.Handle(s.restoreTrash)}
}

func (s *service) listTrash(ctx context.Context, below string, send func([]trash.Entry) error) error {
	return listingSession(ctx, s.client.Files).Trash().List(ctx, below, send)
}
