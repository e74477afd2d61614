package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/fs/restore"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// snapshotTries is how many moments are tried for a tree whose files keep changing before they have been archived.
const snapshotTries = 3

func (h historyServer) CreateSnapshot(request *controlpb.SnapshotRequest, out controlpb.History_CreateSnapshotServer) error {
	act := audit.Act{Name: "snapshot create", Summary: request.Name, Details: []string{request.Path}}
	return h.service.administerAs(out.Context(), act, func() (string, error) { return "", h.createSnapshot(request, out) })
}

func (h historyServer) createSnapshot(request *controlpb.SnapshotRequest, out controlpb.History_CreateSnapshotServer) error {
	ctx := out.Context()
	top, err := pathwalk.Resolve(ctx, h.member.Files.Maintenance(), request.Path)
	if err != nil {
		return err
	}
	if top.Type() == format.Symlink {
		return errors.New("it is a symlink, whose snapshot would keep no file; name what it leads to")
	}
	table := h.member.Catalog.History
	for try := 1; ; try++ {
		m, err := table.TakeSnapshot(ctx, request.Name, top.Ino, strings.Join(slices.Collect(inode.PathNames(request.Path)), "/"))
		if err != nil {
			return err
		}
		s := &snapshotMaker{ctx: ctx, member: h.member, out: out, moment: m, snapshot: *m.Snapshot, isLast: try == snapshotTries}
		err = s.copyAll()
		if err == nil && s.overtaken && !s.isLast {
			continue
		}
		if err == nil {
			err = table.FinishSnapshot(ctx, s.snapshot)
		}
		if err != nil {
			// It lacks copies, and would otherwise stay for good without anyone having been told of it.
			return errors.Join(err, table.RemoveSnapshot(context.WithoutCancel(ctx), request.Name, m.Seq))
		}
		return s.finish()
	}
}

// A snapshotMaker archives what one moment of a tree lacks.
type snapshotMaker struct {
	ctx      context.Context
	member   *member.Member
	out      controlpb.History_CreateSnapshotServer
	moment   history.Moment
	snapshot format.Snapshot
	isLast   bool

	// overtaken is set once a file has changed with no copy of what it held at the moment.
	overtaken bool
	// queue is the files for the agent, and queued the bytes of their paths.
	queue  []queuedFile
	queued int
	// uncopied is the files that the snapshot lacks. On the last try they are sent as they are found.
	uncopied []*controlpb.TreeChange
}

type queuedFile struct {
	*history.Node
	below string
}

var errOvertaken = errors.New("it kept changing before it could be archived")

func (s *snapshotMaker) copyAll() error {
	tree, err := restore.Find(s.ctx, s.member.Files.Maintenance(), s.moment, s.snapshot.Path)
	if err != nil {
		return err
	}
	if err := tree.EachFile(s.ctx, s.visit); err != nil {
		return err
	}
	return s.archiveQueue()
}

func (s *snapshotMaker) visit(n *history.Node, below func() string) error {
	s.snapshot.Files++
	s.snapshot.Bytes += n.Size
	switch {
	case n.Contents.Restorable():
	case !n.Unchanged(s.moment.Seq):
		s.lacks(queuedFile{n, below()}, errOvertaken)
	default:
		f := queuedFile{n, below()}
		s.queue = append(s.queue, f)
		s.queued += len(f.below)
	}
	if len(s.queue) < BatchFiles && s.queued < BatchBytes && s.snapshot.Files%(16*BatchFiles) != 0 {
		return nil
	}
	return s.archiveQueue()
}

func (s *snapshotMaker) lacks(f queuedFile, cause error) {
	s.overtaken = s.overtaken || errors.Is(cause, errOvertaken)
	s.snapshot.Uncopied++
	s.uncopied = append(s.uncopied, &controlpb.TreeChange{Action: controlpb.TreeChange_NO_COPY, Below: f.below, Size: f.Size, Failure: rpc.NewError(cause)})
}

// archiveQueue believes only the history about what the agent has done, since that copies a file's present contents.
func (s *snapshotMaker) archiveQueue() error {
	queue := s.queue
	s.queue, s.queued = nil, 0
	inos := make([]format.Ino, len(queue))
	for i, f := range queue {
		inos[i] = f.Ino
	}
	failures, err := s.member.Agents.Archive(s.ctx, inos)
	if err != nil {
		return err
	}
	after := make([]*history.Node, len(queue))
	err = s.member.Catalog.History.ReadFresh(s.ctx, s.moment, func(v history.View) (err error) {
		for i := 0; i < len(inos) && err == nil; i++ {
			after[i], err = v.Node(inos[i])
		}
		return err
	})
	if err != nil {
		return err
	}
	for i, n := range after {
		switch {
		case n.Contents.Restorable():
		case failures[i] == nil || !n.Unchanged(s.moment.Seq):
			s.lacks(queue[i], errOvertaken)
		default:
			s.lacks(queue[i], failures[i])
		}
	}
	return s.send(s.isLast)
}

// send tells of the counts so far, and perhaps of the files that the snapshot lacks.
func (s *snapshotMaker) send(withUncopied bool) error {
	for {
		progress := &controlpb.SnapshotProgress{Snapshot: snapshotMessage(&s.snapshot)}
		for size := 0; withUncopied && len(s.uncopied) > 0 && size < answerBytes; s.uncopied = s.uncopied[1:] {
			progress.Uncopied = append(progress.Uncopied, s.uncopied[0])
			size += proto.Size(s.uncopied[0])
		}
		if err := s.out.Send(progress); err != nil || !withUncopied || len(s.uncopied) == 0 {
			return err
		}
	}
}

func (s *snapshotMaker) finish() error {
	s.snapshot.Unfinished = false
	if err := s.send(true); err != nil {
		return err
	}
	if err := s.member.Agents.BackUpMetadata(s.ctx); err != nil {
		return fmt.Errorf("the snapshot is made, but would not yet survive the loss of the device: %w", err)
	}
	return nil
}

func snapshotMessage(s *format.Snapshot) *controlpb.Snapshot {
	return &controlpb.Snapshot{
		Name: s.Name, Path: cmp.Or(s.Path, "."), Made: rpc.Timestamp(s.Made),
		Files: s.Files, Bytes: s.Bytes, Uncopied: s.Uncopied, Unfinished: s.Unfinished,
	}
}

func (h historyServer) RemoveSnapshot(ctx context.Context, request *controlpb.SnapshotRequest) (*emptypb.Empty, error) {
	act := audit.Act{Name: "snapshot rm", Summary: request.Name, MakesRoom: true}
	return &emptypb.Empty{}, h.service.administerAs(ctx, act, func() (string, error) {
		return "", h.member.Catalog.History.RemoveSnapshot(ctx, request.Name, 0)
	})
}

func (h historyServer) ListSnapshots(_ *emptypb.Empty, out controlpb.History_ListSnapshotsServer) error {
	ctx := out.Context()
	all, err := h.member.Catalog.History.Snapshots(ctx)
	for i := 0; i < len(all) && err == nil; i++ {
		if CallerOf(ctx).Administers() || h.mayReach(ctx, all[i].Path) {
			err = out.Send(snapshotMessage(&all[i]))
		}
	}
	return err
}

// mayReach reports whether nothing that exists hides a path from the caller.
func (h historyServer) mayReach(ctx context.Context, name string) bool {
	_, err := pathwalk.Resolve(ctx, sessionOf(ctx, h.member.Files, inode.Batch), name)
	return err == nil || errors.Is(err, syscall.ENOENT)
}
