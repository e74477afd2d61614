package admin

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/admin/transfer/lane"
	"github.com/scout-archive/scout/internal/admin/transfer/volumetree"
	"github.com/scout-archive/scout/internal/rpc/call"
)

// File data goes past gRPC, which would copy each byte several times more. A
// request opens a socket for a moment, on which the same user connects the lanes
// of a mover.Remote. They are served for as long as that request runs.
const openTree call.Method[treeRequest, string] = "open-tree"

type treeRequest struct {
	Lanes   int
	Offline bool
}

func (s *service) moverRoutes() call.Routes { return call.Routes{openTree.Handle(s.openTree)} }

func (s *service) openTree(ctx context.Context, request treeRequest, send func(socket string) error) error {
	if request.Lanes < 1 || request.Lanes > lane.MaxLanes {
		return errors.New("too many workers")
	}
	conns, err := acceptLanes(ctx, request.Lanes, send)
	hangUp := func() {
		for _, conn := range conns {
			conn.Close()
		}
	}
	defer hangUp()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, hangUp)()
	readOnly := func() bool { return s.isReadOnly(ctx) }
	tree := volumetree.Open(ctx, s.client, volumetree.Options{Caller: userOf(ctx).caller(), ReadOnly: readOnly, Offline: request.Offline})
	defer tree.Close()
	var lanes sync.WaitGroup
	for _, conn := range conns {
		lanes.Go(func() {
			_ = lane.Serve(conn, tree) // the caller has gone, or learns of it by this
			hangUp()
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
	for caller := userOf(ctx); len(conns) < count; {
		conn, err := listener.AcceptUnix()
		if err != nil {
			return conns, err
		}
		if u, err := peerUser(conn); err != nil || u.uid != caller.uid || u.gid != caller.gid || !slices.Equal(u.groups, caller.groups) {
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

// A remoteTree is a volume, through the scoutd of one of its mounts.
type remoteTree struct {
	*lane.Client
	conn  *Conn
	lanes []io.ReadWriter
}

func dialTree(ctx context.Context, mount fusedev.Info, request treeRequest) (*remoteTree, error) {
	conn, err := Dial(mount)
	if err != nil {
		return nil, err
	}
	t, opened := &remoteTree{conn: conn}, make(chan error, 2)
	go func() {
		err := openTree.Call(ctx, conn.Ask, request, func(socket string) error {
			opened <- t.connect(socket, request.Lanes)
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

func (t *remoteTree) connect(socket string, count int) error {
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

func (t *remoteTree) Close() error {
	for _, lane := range t.lanes {
		lane.(*net.UnixConn).Close()
	}
	return t.conn.Close()
}
