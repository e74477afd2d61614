// Package admin carries scoutctl's requests to the scoutd that serves a mount:
// gRPC over a unix socket, named after the mount's device number.
//
// The socket is a file, so that it reaches across network namespaces, and anyone
// may connect to it. So each end checks the other. The client requires the server
// to run as the mount's owner. The server takes the caller's uid and groups from
// the kernel, requires proof that the caller can reach the mount, and then allows
// what the files' permissions allow. Administration needs root or the owner.
//
// The server works through the client package and never through its own mount.
// Walks are streamed, and requests and answers have limits, so memory does not
// grow with a tree.
package admin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/member"
)

const (
	// maxRequest limits a message to the server.
	maxRequest = 2 << 20
	// batchBytes is the size at which either end sends what it has gathered.
	batchBytes = 1 << 20
	// batchFiles is the most files in a request, or in one call to the agent.
	batchFiles = 10000
)

// Options describe the mount that a Server answers for.
type Options struct {
	Major, Minor uint32
	// ReadOnly is asked before each change, since a remount changes its answer.
	ReadOnly func() bool
	Log      *slog.Logger
}

// A Server answers for one mount.
type Server struct {
	rpc    *grpc.Server
	socket *socket
	cancel context.CancelFunc
}

// Serve starts answering for a mount of c's volume.
func Serve(c *member.Member, o Options) (*Server, error) {
	socket, err := listen(o.Major, o.Minor)
	if err != nil {
		return nil, fmt.Errorf("make the control socket: %w", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	s := &Server{socket: socket, cancel: cancel, rpc: grpc.NewServer(
		grpc.Creds(&gate{closing: ctx, major: o.Major, minor: o.Minor, public: allowsOthers(o)}),
		grpc.ConnectionTimeout(greetingTimeout),
		grpc.MaxRecvMsgSize(maxRequest),
		grpc.MaxConcurrentStreams(4),
		grpc.WaitForHandlers(true),
	)}
	RegisterControlServer(s.rpc, &service{client: c, readOnly: o.ReadOnly})
	go func() {
		if err := s.rpc.Serve(socket); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			o.Log.Error("no longer listening for scoutctl", slog.String("error", err.Error()))
		}
	}()
	return s, nil
}

// allowsOthers reports whether the kernel lets users other than the owner into the mount.
func allowsOthers(o Options) bool {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		ours := m.Major == int(o.Major) && m.Minor == int(o.Minor)
		return !ours, ours
	})
	return err == nil && len(mounts) > 0 && slices.Contains(strings.Split(mounts[0].VFSOptions, ","), "allow_other")
}

// Close removes the socket, and returns once no request is using the client.
func (s *Server) Close() error {
	err := s.socket.remove()
	s.cancel()
	s.rpc.Stop()
	return err
}
