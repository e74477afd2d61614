package admin

import (
	"context"
	"errors"
	"strings"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

var (
	errNotAdmin = errors.New("permission denied: this needs root or the user who mounted the volume")
	errReadOnly = errors.New("the mount is read-only; use one that is not")
)

type service struct {
	UnimplementedControlServer
	client   *member.Member
	readOnly func() bool
}

func (s *service) mayAdminister(ctx context.Context) error {
	if !userOf(ctx).administers() {
		return errNotAdmin
	}
	if s.isReadOnly(ctx) {
		return errReadOnly
	}
	return nil
}

func (s *service) Sync(ctx context.Context, _ *Empty) (*Empty, error) {
	return &Empty{}, s.client.Node.Leader.SyncAll(ctx)
}

func (s *service) Config(ctx context.Context, _ *Empty) (*ConfigText, error) {
	text, err := s.client.Files.Config.Text(ctx)
	return &ConfigText{Text: text}, err
}

func (s *service) Configure(ctx context.Context, config *ConfigText) (*Warnings, error) {
	if err := s.mayAdminister(ctx); err != nil {
		return nil, err
	}
	warnings, err := archive.Configure(ctx, s.client, config.Text)
	for i, w := range warnings {
		warnings[i] = strings.ToValidUTF8(w, "?")
	}
	return &Warnings{Warnings: warnings}, err
}

func (s *service) Grow(ctx context.Context, _ *Empty) (*Growth, error) {
	if err := s.mayAdminister(ctx); err != nil {
		return nil, err
	}
	before, err := s.client.Cluster.Status(ctx)
	if err != nil {
		return nil, err
	}
	if err := s.client.Cluster.Grow(ctx); err != nil {
		return nil, err
	}
	after, err := s.client.Cluster.Status(ctx)
	return &Growth{
		DataBefore: before.Data.Total, DataAfter: after.Data.Total,
		MetaBefore: before.Meta.Total, MetaAfter: after.Meta.Total,
	}, err
}

func (s *service) Fence(ctx context.Context, node *NodeRef) (*Empty, error) {
	if err := s.mayAdminister(ctx); err != nil {
		return nil, err
	}
	return &Empty{}, s.client.Node.Leader.Fence(ctx, format.MemberID(node.Id))
}
