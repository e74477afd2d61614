package socket

import (
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// maxAnswer is far above admin.BatchBytes, because a single path has no limit.
const maxAnswer = 64 << 20

var (
	errNoDaemon = errors.New("no scoutd serves this mount; mount it again")
	errGone     = errors.New("scoutd stopped before it had answered; see its log")
)

// A Conn is a connection to the scoutd of one mount. Its errors are fit to print, and those of scoutd are an *rpc.Error.
type Conn struct {
	controlpb.ControlClient
	controlpb.HistoryClient
	Repos agentpb.ReposClient
	Audit controlpb.AuditClient
	grpc  *grpc.ClientConn
}

// Dial connects to the scoutd that serves a mount.
func Dial(mount fusedev.Info) (*Conn, error) {
	socket, err := connect(mount)
	if err != nil {
		return nil, err
	}
	if err := greet(socket, mount); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	// One connection only: a daemon that comes later may serve another volume.
	once := make(chan net.Conn, 1)
	once <- socket
	close(once)
	conn, err := grpc.NewClient("passthrough:///scoutd",
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if conn, ok := <-once; ok {
				return conn, nil
			}
			return nil, errGone
		}),
		grpc.WithTransportCredentials(insecure.NewCredentials()), // greet has checked the peer
		grpc.WithPerRPCCredentials(mountState{readOnly: mount.ReadOnly}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxAnswer)),
		grpc.WithUnaryInterceptor(callUnary),
		grpc.WithStreamInterceptor(callStream),
		grpc.WithIdleTimeout(0),
	)
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	conn.Connect()
	return &Conn{
		ControlClient: controlpb.NewControlClient(conn), HistoryClient: controlpb.NewHistoryClient(conn),
		Repos: agentpb.NewReposClient(conn), Audit: controlpb.NewAuditClient(conn), grpc: conn,
	}, nil
}

func connect(mount fusedev.Info) (*net.UnixConn, error) {
	for _, dir := range socketDirs(mount.Owner) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: filepath.Join(dir, socketName(mount.Major, mount.Minor))})
		if err == nil {
			return conn, nil
		}
	}
	return nil, errNoDaemon
}

// DaemonPID returns the process that serves a mount, even if it is frozen. It
// is 0 if that process is outside the caller's PID namespace.
func DaemonPID(mount fusedev.Info) (int, error) {
	conn, err := connect(mount)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	daemon, err := peerProcess(conn)
	if err != nil {
		return 0, err
	}
	return daemon.pid, nil
}

// Close ends the connection, and any request on it.
func (c *Conn) Close() error { return c.grpc.Close() }

func callUnary(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, o ...grpc.CallOption) error {
	return decodeFailure(invoke(ctx, method, request, reply, conn, o...))
}

func callStream(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, o ...grpc.CallOption) (grpc.ClientStream, error) {
	stream, err := open(ctx, desc, conn, method, o...)
	if err != nil {
		return nil, decodeFailure(err)
	}
	return answerStream{stream}, nil
}

type answerStream struct{ grpc.ClientStream }

func (s answerStream) RecvMsg(answer any) error {
	err := s.ClientStream.RecvMsg(answer)
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return decodeFailure(err)
}

func decodeFailure(err error) error {
	switch status.Code(err) {
	case codes.OK:
		return nil
	case codes.Unavailable:
		return errGone
	case codes.Canceled:
		return context.Canceled
	default:
		return rpc.FromStatus(err)
	}
}
