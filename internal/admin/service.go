package admin

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/admin/transfer/volumetree"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// BatchBytes is the size at which either end of a call sends what it has gathered.
	BatchBytes = 1 << 20
	// BatchFiles is the most files in a request, or in one call to the agent.
	BatchFiles = agentpb.MaxFiles
)

var (
	errNotAdmin = errors.New("permission denied: this needs root or the user who mounted the volume")
	// ErrReadOnly refuses a change through a mount that is read-only.
	ErrReadOnly = errors.New("the mount is read-only; use one that is not")
)

// A Service answers for one mount. The methods that it has as a controlpb.ControlServer are described in control.proto.
type Service struct {
	controlpb.UnimplementedControlServer
	member   *member.Member
	readOnly func() bool
}

// NewService returns the service for a mount of m's volume. It asks readOnly before each change, since a remount changes the answer.
func NewService(m *member.Member, readOnly func() bool) *Service {
	return &Service{member: m, readOnly: readOnly}
}

// isReadOnly reports whether the file system is read-only now, or a request came through a mount that is.
func (s *Service) isReadOnly(ctx context.Context) bool { return CallerOf(ctx).ReadOnly || s.readOnly() }

func (s *Service) mayAdminister(ctx context.Context) error {
	if !CallerOf(ctx).Administers() {
		return errNotAdmin
	}
	if s.isReadOnly(ctx) {
		return ErrReadOnly
	}
	return nil
}

func (s *Service) Sync(ctx context.Context, _ *emptypb.Empty) (*emptypb.Empty, error) {
	if err := s.member.Node.Leader.SyncAll(ctx); err != nil {
		return nil, err
	}
	return &emptypb.Empty{}, s.member.Node.Sharing.Losses.ReportAny()
}

func (s *Service) Config(ctx context.Context, _ *emptypb.Empty) (*controlpb.ConfigText, error) {
	text, err := s.member.Files.Config.Text(ctx)
	return &controlpb.ConfigText{Text: text}, err
}

func (s *Service) Configure(ctx context.Context, config *controlpb.ConfigText) (*controlpb.Warnings, error) {
	if err := s.mayAdminister(ctx); err != nil {
		return nil, err
	}
	warnings, err := archive.Configure(ctx, s.member, config.Text)
	return &controlpb.Warnings{Warnings: warnings}, err
}

func (s *Service) Grow(ctx context.Context, _ *emptypb.Empty) (g *controlpb.Growth, err error) {
	err = s.administerAs(ctx, audit.Act{Name: "grow", MakesRoom: true}, func() (_ string, err error) {
		g, err = s.grow(ctx)
		if err != nil {
			return "", err
		}
		return fmt.Sprintf("data from %s to %s, metadata from %s to %s",
			cli.Bytes(g.DataBefore), cli.Bytes(g.DataAfter), cli.Bytes(g.MetaBefore), cli.Bytes(g.MetaAfter)), nil
	})
	return g, err
}

func (s *Service) grow(ctx context.Context) (*controlpb.Growth, error) {
	before, err := s.member.Cluster.Status(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.member.Cluster.Grow(ctx); err != nil {
		return nil, err
	}
	after, err := s.member.Cluster.Status(ctx)
	return &controlpb.Growth{
		DataBefore: before.Data.Total, DataAfter: after.Data.Total,
		MetaBefore: before.Meta.Total, MetaAfter: after.Meta.Total,
	}, err
}

func (s *Service) Fence(ctx context.Context, node *controlpb.NodeRef) (*emptypb.Empty, error) {
	act := audit.Act{Name: "fence", Summary: fmt.Sprint("node ", node.Id), MakesRoom: true}
	return &emptypb.Empty{}, s.administerAs(ctx, act, func() (string, error) {
		return "", s.member.Node.Leader.Fence(ctx, format.MemberID(node.Id))
	})
}

// OpenTree returns the volume as scoutctl cp and cmp see it, until ctx ends. With offline, new files go straight to the repos.
func (s *Service) OpenTree(ctx context.Context, offline bool) (*volumetree.Tree, error) {
	caller := CallerOf(ctx)
	if caller == noCaller {
		return nil, inode.ErrNoActor
	}
	readOnly := func() bool { return s.isReadOnly(ctx) }
	return volumetree.Open(ctx, s.member, volumetree.Options{Caller: caller.identity(), ReadOnly: readOnly, Offline: offline}), nil
}
