package admin

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/restore"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// restoreTrees gives each wanted directory that the history knows of what it had before its last burst of
// deletions. It takes those paths, and the ones below them, out of wanted. The trash serves the rest, a file at a time.
func (s *Service) restoreTrees(request *controlpb.RestoreRequest, wanted map[string]*wantedPath, out controlpb.Control_RestoreTrashServer) error {
	ctx := out.Context()
	session := sessionOf(ctx, s.member.Files, inode.Batch)
	var restored []string
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		index := uint32(wanted[name].index)
		if slices.ContainsFunc(restored, func(above string) bool { return strings.HasPrefix(name, above) }) {
			delete(wanted, name)
			continue
		}
		tree, younger, err := restore.FindDeleted(ctx, session, name)
		if errors.Is(err, history.ErrNoDeletions) {
			continue
		}
		delete(wanted, name)
		batch := &controlpb.RestoredBatch{}
		if err == nil {
			restored = append(restored, strings.TrimSuffix(name, "/")+"/")
			batch.Burst = &controlpb.Burst{Index: index, Before: rpc.Timestamp(tree.Moment.Time), Younger: younger}
			err = cmp.Or(tree.Restore(ctx, restore.Options{To: request.To, OnlyMissing: true, Report: restoredSender(index, batch, out)}), tree.Moment.Doubt)
		}
		if err != nil {
			batch.Files = append(batch.Files, &controlpb.Restored{Index: index, Failure: rpc.NewError(err)})
		}
		if err := cmp.Or(ctx.Err(), out.Send(batch)); err != nil {
			return err
		}
	}
	return nil
}

// restoredSender returns a function that adds outcomes to a batch, and sends that whenever it is full.
func restoredSender(index uint32, batch *controlpb.RestoredBatch, out controlpb.Control_RestoreTrashServer) func(restore.Outcome) error {
	size := 0
	return func(o restore.Outcome) error {
		if o.Err == nil && (o.Type == format.Directory || o.Action == restore.Left) {
			return nil
		}
		f := &controlpb.Restored{Index: index, Below: o.Below, Size: o.Size, Present: o.Action == restore.Occupied}
		if o.Err != nil {
			f.Failure = rpc.NewError(o.Err)
		}
		batch.Files = append(batch.Files, f)
		size += len(o.Below)
		if len(batch.Files) < listPage && size < BatchBytes {
			return nil
		}
		err := out.Send(batch)
		batch.Files, batch.Burst, size = nil, nil, 0
		return err
	}
}
