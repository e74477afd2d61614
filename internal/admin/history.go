package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/restore"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A historyServer serves the calls on the volume's history, as history.proto describes them.
type historyServer struct {
	controlpb.UnimplementedHistoryServer
	service *Service
	member  *member.Member
}

// History returns the service for restores, versions and snapshots.
func (s *Service) History() controlpb.HistoryServer {
	return historyServer{service: s, member: s.member}
}

func (h historyServer) RestoreTree(request *controlpb.TreeRequest, out controlpb.History_RestoreTreeServer) error {
	ctx := out.Context()
	if h.service.isReadOnly(ctx) && !request.DryRun {
		return ErrReadOnly
	}
	began := time.Now()
	m, err := h.momentOf(ctx, request)
	if err != nil {
		return err
	}
	tree, err := restore.Find(ctx, sessionOf(ctx, h.member.Files, inode.Batch), m, request.Path)
	if err != nil {
		return err
	}
	first := &controlpb.TreeBatch{AsOf: rpc.Timestamp(m.Time)}
	if tree.CanUndo() {
		first.Began = rpc.Timestamp(began)
	}
	if m.Doubt != nil {
		first.Doubt = m.Doubt.Error()
	}
	if err := out.Send(first); err != nil {
		return err
	}
	report := &treeReport{out: out, dryRun: request.DryRun, totals: new(controlpb.TreeTotals), sent: time.Now()}
	options := restore.Options{To: request.To, DryRun: request.DryRun, Report: report.add}
	if request.DryRun {
		err = tree.Restore(ctx, options)
	} else {
		err = h.member.Files.Audit.Do(ctx, restoring(request), func() (string, error) {
			err := tree.Restore(ctx, options)
			t := report.totals
			return fmt.Sprintf("restored %s, removed %d, and %d failed", cli.Count(t.RestoredFiles, "file"), t.Removed, t.FailedFiles), err
		})
	}
	return cmp.Or(report.flush(), err)
}

func restoring(request *controlpb.TreeRequest) audit.Act {
	act := audit.Act{Name: "restore", Summary: "--snapshot " + request.Snapshot, Details: []string{request.Path}}
	if request.AsOf != nil {
		act.Summary = "--as-of " + request.AsOf.AsTime().Format(time.RFC3339Nano)
	}
	if request.To != "" {
		act.Summary += " --to " + request.To
	}
	return act
}

func (h historyServer) momentOf(ctx context.Context, request *controlpb.TreeRequest) (history.Moment, error) {
	switch {
	case (request.AsOf == nil) == (request.Snapshot == ""):
		return history.Moment{}, errors.New("the request must have either a time or a snapshot")
	case request.AsOf != nil:
		return h.member.Catalog.History.At(ctx, request.AsOf.AsTime())
	}
	return h.member.Catalog.History.OfSnapshot(ctx, request.Snapshot)
}

// A treeReport counts the outcomes of a restore, and sends those that the caller must hear of.
type treeReport struct {
	out     controlpb.History_RestoreTreeServer
	dryRun  bool
	totals  *controlpb.TreeTotals
	changes []*controlpb.TreeChange
	size    int // of changes
	sent    time.Time
}

// treeReportEvery is how often the counts are sent, for a progress bar.
const treeReportEvery = 250 * time.Millisecond

var treeActions = map[restore.Action]controlpb.TreeChange_Action{
	restore.Created: controlpb.TreeChange_CREATE, restore.Replaced: controlpb.TreeChange_REPLACE, restore.Updated: controlpb.TreeChange_UPDATE,
	restore.Removed: controlpb.TreeChange_REMOVE, restore.SetAside: controlpb.TreeChange_SET_ASIDE, restore.Uncopied: controlpb.TreeChange_NO_COPY,
	restore.Failed: controlpb.TreeChange_FAILED,
}

func (r *treeReport) add(o restore.Outcome) error {
	r.count(o)
	if o.Err != nil || r.dryRun && o.Action != restore.Left {
		c := &controlpb.TreeChange{Action: treeActions[o.Action], Below: o.Below, Type: o.Type.String(), Size: o.Size}
		if o.Err != nil {
			c.Failure = rpc.NewError(o.Err)
		}
		r.changes = append(r.changes, c)
		r.size += proto.Size(c)
	}
	if r.size < answerBytes && time.Since(r.sent) < treeReportEvery {
		return nil
	}
	return r.flush()
}

func (r *treeReport) count(o restore.Outcome) {
	t := r.totals
	if o.Action == restore.Replaced || o.Action == restore.Updated || o.Action == restore.Removed {
		t.Altered++
	}
	switch {
	case o.Action == restore.SetAside:
	case o.Err != nil:
		t.FailedFiles++
		t.FailedBytes += o.Size
	case o.Action == restore.Removed:
		t.Removed++
	case o.Type == format.Directory:
	case o.Action == restore.Left:
		t.UnchangedFiles++
		t.UnchangedBytes += o.Size
	default:
		t.RestoredFiles++
		t.RestoredBytes += o.Size
	}
}

func (r *treeReport) flush() error {
	batch := &controlpb.TreeBatch{Changes: r.changes, Totals: r.totals}
	r.changes, r.size, r.sent = nil, 0, time.Now()
	return r.out.Send(batch)
}

func (h historyServer) ListVersions(request *controlpb.VersionsRequest, out controlpb.History_ListVersionsServer) error {
	ctx := out.Context()
	all, err := restore.Versions(ctx, listingSession(ctx, h.member.Files), request.Path)
	if err != nil {
		return err
	}
	for page := range slices.Chunk(all, listPage) {
		batch := &controlpb.VersionBatch{}
		for _, v := range page {
			batch.Versions = append(batch.Versions, &controlpb.FileVersion{
				From: rpc.Timestamp(v.From), Until: rpc.Timestamp(v.Until), Snapshot: v.Snapshot,
				Ino: uint64(v.Ino), DataVersion: uint64(v.Version), Size: v.Size, Mtime: timestamppb.New(v.Mtime), Uid: v.UID,
			})
		}
		if err := out.Send(batch); err != nil {
			return err
		}
	}
	return nil
}
