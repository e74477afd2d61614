// Package socket carries scoutctl's requests to the scoutd that serves a mount:
// gRPC over a unix socket, named after the mount's device number. It has both ends.
//
// The socket is a file, so that it reaches across network namespaces, and anyone
// may connect to it. So each end checks the other. The client requires the server
// to run as the mount's owner. The server takes the caller's uid and groups from
// the kernel, and requires proof that the caller can reach the mount. Package admin
// then decides what that caller may do.
package socket

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// maxRequest limits a message to the server.
const maxRequest = 2 * admin.BatchBytes

// Options describe the mount that a Server answers for.
type Options struct {
	Major, Minor uint32
	// ReadOnly is asked before each change, since a remount changes its answer.
	ReadOnly func() bool
	Log      *slog.Logger
}

// A Server answers for one mount.
type Server struct {
	grpc     *grpc.Server
	listener *listener
	cancel   context.CancelFunc
}

// Serve starts answering for a mount of m's volume.
func Serve(m *member.Member, o Options) (*Server, error) {
	listener, err := listen(o.Major, o.Minor)
	if err != nil {
		return nil, fmt.Errorf("make the control socket: %w", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{listener: listener, cancel: cancel, grpc: newServer(&gate{closing: ctx, major: o.Major, minor: o.Minor, public: allowsOthers(o)})}
	service := admin.NewService(m, o.ReadOnly)
	controlpb.RegisterControlServer(s.grpc, service)
	controlpb.RegisterHistoryServer(s.grpc, service.History())
	controlpb.RegisterLanesServer(s.grpc, laneServer{service: service})
	controlpb.RegisterAuditServer(s.grpc, service.Audit())
	agentpb.RegisterReposServer(s.grpc, service.Repos())
	go func() {
		if err := s.grpc.Serve(listener); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			o.Log.Error("no longer listening for scoutctl", slog.String("error", err.Error()))
		}
	}()
	return s, nil
}

func newServer(g *gate) *grpc.Server {
	return grpc.NewServer(
		grpc.Creds(g),
		grpc.ConnectionTimeout(greetingTimeout),
		grpc.MaxRecvMsgSize(maxRequest),
		grpc.MaxConcurrentStreams(4),
		grpc.WaitForHandlers(true),
		grpc.UnaryInterceptor(serveUnary),
		grpc.StreamInterceptor(serveStream),
		grpc.UnknownServiceHandler(refuseUnknown),
	)
}

// allowsOthers reports whether the kernel lets users other than the owner into the mount.
func allowsOthers(o Options) bool {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		ours := m.Major == int(o.Major) && m.Minor == int(o.Minor)
		return !ours, ours
	})
	return err == nil && len(mounts) > 0 && slices.Contains(strings.Split(mounts[0].VFSOptions, ","), "allow_other")
}

// Close removes the socket, and returns once no request is using the member.
func (s *Server) Close() error {
	err := s.listener.remove()
	s.cancel()
	s.grpc.Stop()
	return err
}
