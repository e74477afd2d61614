package admin

import (
	"errors"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestARequestWithNoCallerIsRefused(t *testing.T) {
	n := testvol.New(t, 16, 16).Join()
	s, ctx := NewService(&member.Member{Files: n.Files}, func() bool { return false }), t.Context()
	for _, session := range []fs.Session{sessionOf(ctx, n.Files, inode.Batch), listingSession(ctx, n.Files)} {
		if _, err := session.Stat(ctx, format.RootIno); !errors.Is(err, inode.ErrNoActor) {
			t.Errorf("stat gave %v", err)
		}
	}
	if _, err := s.OpenTree(ctx, false); !errors.Is(err, inode.ErrNoActor) {
		t.Errorf("a copy gave %v", err)
	}
	if _, err := s.Fence(ctx, &controlpb.NodeRef{Id: 1}); !errors.Is(err, errNotAdmin) {
		t.Errorf("fence gave %v", err)
	}
	root := WithCaller(ctx, &Caller{})
	if _, err := sessionOf(root, n.Files, inode.Batch).Stat(root, format.RootIno); err != nil {
		t.Errorf("root's stat gave %v", err)
	}
}
