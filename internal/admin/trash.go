package admin

import (
	"fmt"

	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

func (s *Service) ListTrash(in *controlpb.TrashRequest, out controlpb.Control_ListTrashServer) error {
	ctx := out.Context()
	return listingSession(ctx, s.member.Files).Trash().List(ctx, in.Below, func(page []trash.Entry) error {
		batch := &controlpb.TrashBatch{}
		for _, e := range page {
			batch.Entries = append(batch.Entries, &controlpb.TrashEntry{
				Id: trashID(&e), Path: e.Path, Ino: uint64(e.Ino), DataVersion: uint64(e.Version), Size: e.Size, Uid: e.UID,
				Deleted: e.Deleted, Trashed: rpc.Timestamp(e.Trashed), Expires: rpc.Timestamp(e.Expires),
			})
		}
		return out.Send(batch)
	})
}

// trashID returns the name by which a user picks an entry of the trash.
func trashID(e *trash.Entry) string { return fmt.Sprintf("%d.%d", e.Ino, e.Version) }
