package socket

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/admin/transfer/lane"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// A laneServer serves scoutctl cp and cmp. Their data goes past gRPC, which would copy each byte
// several times more. A request opens a socket for a moment, on which the same user connects
// the lanes of a lane.Client. They are served for as long as that request runs.
type laneServer struct {
	controlpb.UnimplementedLanesServer
	service *admin.Service
}

func (s laneServer) Open(request *controlpb.LanesRequest, out controlpb.Lanes_OpenServer) error {
	ctx := out.Context()
	if request.Count < 1 || request.Count > lane.MaxLanes {
		return errors.New("too many workers")
	}
	conns, err := acceptLanes(ctx, int(request.Count), func(path string) error { return out.Send(&controlpb.LaneSocket{Path: path}) })
	closeAll := func() {
		for _, conn := range conns {
			conn.Close()
		}
	}
	defer closeAll()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, closeAll)()
	tree, err := s.service.OpenTree(ctx, request.Offline)
	if err != nil {
		return err
	}
	defer tree.Close()
	var lanes sync.WaitGroup
	for _, conn := range conns {
		lanes.Go(func() {
			_ = lane.Serve(conn, tree) // the caller has gone, or learns of it by this
			closeAll()
		})
	}
	lanes.Wait()
	return nil
}

func acceptLanes(ctx context.Context, count int, announce func(socket string) error) (conns []*net.UnixConn, err error) {
	dir, err := makeSocketDir()
	if err != nil {
		return nil, err
	}
	name := filepath.Join(dir, "tree-"+rand.Text()+".sock")
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: name})
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	if err := errors.Join(os.Chmod(name, 0o666), listener.SetDeadline(time.Now().Add(greetingTimeout)), announce(name)); err != nil {
		return nil, err
	}
	for caller := admin.CallerOf(ctx); len(conns) < count; {
		conn, err := listener.AcceptUnix()
		if err != nil {
			return conns, err
		}
		if p, err := peerProcess(conn); err != nil || !p.isSameUser(caller) {
			conn.Close()
			continue
		}
		_ = conn.SetWriteBuffer(laneBuffer) // only speed depends on it
		conns = append(conns, conn)
	}
	return conns, nil
}

// laneBuffer lets a batch be sent with few wake-ups, if the system allows that much.
const laneBuffer = 2 << 20

// A Tree is a volume, through the scoutd of one of its mounts.
type Tree struct {
	*lane.Client
	conn  *Conn
	lanes []io.ReadWriter
}

// DialTree connects some lanes to the scoutd of a mount. With offline, new files go straight to the repos.
func DialTree(ctx context.Context, mount fusedev.Info, lanes int, offline bool) (*Tree, error) {
	conn, err := Dial(mount)
	if err != nil {
		return nil, err
	}
	t, opened := &Tree{conn: conn}, make(chan error, 2)
	go func() {
		request := &controlpb.LanesRequest{Count: uint32(lanes), Offline: offline}
		err := rpc.Each(ctx, controlpb.NewLanesClient(conn.grpc).Open, request, func(socket *controlpb.LaneSocket) error {
			opened <- t.connect(socket.Path, lanes)
			return nil
		})
		opened <- cmp.Or(err, errGone)
	}()
	if err := <-opened; err != nil {
		return nil, errors.Join(err, t.Close())
	}
	t.Client = lane.NewClient(t.lanes)
	return t, nil
}

func (t *Tree) connect(socket string, count int) error {
	for range count {
		lane, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: socket})
		if err != nil {
			return err
		}
		_ = lane.SetWriteBuffer(laneBuffer) // only speed depends on it
		t.lanes = append(t.lanes, lane)
	}
	return nil
}

// Close ends the lanes, and with them the request that scoutd serves them under.
func (t *Tree) Close() error {
	for _, lane := range t.lanes {
		lane.(*net.UnixConn).Close()
	}
	return t.conn.Close()
}
