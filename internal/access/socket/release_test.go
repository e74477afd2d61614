package socket

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// These tests are of a scoutctl and a scoutd from different releases.

// fakeMount returns a folder as a mount whose control socket is free to be served.
func fakeMount(t *testing.T, minor uint32) (fusedev.Info, *listener) {
	t.Helper()
	mount := fusedev.Info{Dir: t.TempDir(), Owner: uint32(os.Geteuid()), Major: 1<<20 + minor, Minor: uint32(os.Getpid())} // no real device has such a number
	l, err := listen(mount.Major, mount.Minor)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := l.remove(); err != nil {
			t.Error(err)
		}
		l.Close()
	})
	return mount, l
}

func TestScoutctlSaysWhenItCannotTalkToAScoutd(t *testing.T) {
	for want, welcome := range map[string][]byte{
		"of an earlier release, and speaks protocol 1": {firstProtocol},
		"of a later release":                           {rpc.Protocol + 2, rpc.Protocol + 1},
		"":                                             {rpc.Protocol + 1, rpc.Protocol},
	} {
		mount, l := fakeMount(t, uint32(welcome[0]))
		var daemon sync.WaitGroup
		daemon.Go(func() {
			if conn, err := l.AcceptUnix(); err == nil {
				defer conn.Close()
				_, _ = receiveHello(conn) // the client reports any failure
				_, _ = conn.Write(welcome)
			}
		})
		conn, err := Dial(mount)
		if err == nil {
			conn.Close()
		}
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
		daemon.Wait()
	}
}

// A fullVolume fails every request that it serves.
type fullVolume struct {
	controlpb.UnimplementedControlServer
}

func (fullVolume) Fence(ctx context.Context, _ *controlpb.NodeRef) (*emptypb.Empty, error) {
	return nil, fmt.Errorf("uid %d: %w", admin.CallerOf(ctx).UID, syscall.ENOSPC)
}

func (fullVolume) ListTrash(in *controlpb.TrashRequest, _ controlpb.Control_ListTrashServer) error {
	return fmt.Errorf("%s: %w (%w)", in.Below, syscall.ENOSPC, status.Error(codes.Unavailable, "etcd is away"))
}

func serveFullVolume(t *testing.T, minor uint32) fusedev.Info {
	t.Helper()
	mount, l := fakeMount(t, minor)
	var st unix.Stat_t
	if err := unix.Stat(mount.Dir, &st); err != nil {
		t.Fatal(err)
	}
	server := newServer(&gate{closing: t.Context(), major: unix.Major(st.Dev), minor: unix.Minor(st.Dev)})
	controlpb.RegisterControlServer(server, fullVolume{})
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)
	return mount
}

func TestAFailureKeepsItsErrno(t *testing.T) {
	conn, err := Dial(serveFullVolume(t, 10))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_, err = conn.Fence(t.Context(), &controlpb.NodeRef{})
	if !errors.Is(err, syscall.ENOSPC) || !strings.HasPrefix(err.Error(), fmt.Sprintf("uid %d: ", os.Geteuid())) {
		t.Errorf("a call gave %v", err)
	}
	_, err = rpc.Last(conn.ListTrash(t.Context(), &controlpb.TrashRequest{Below: "a\xff"}))
	if !errors.Is(err, syscall.ENOSPC) || !strings.HasPrefix(err.Error(), "a\xff: ") {
		t.Errorf("a stream gave %v", err)
	}
}

func TestScoutdRefusesWhatALaterScoutctlHasAdded(t *testing.T) {
	conn, err := Dial(serveFullVolume(t, 11))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	option := protowire.AppendVarint(protowire.AppendTag(nil, 999, protowire.VarintType), 1)
	node, trash := &controlpb.NodeRef{}, &controlpb.TrashRequest{}
	node.ProtoReflect().SetUnknown(option)
	trash.ProtoReflect().SetUnknown(option)
	_, call := conn.Fence(t.Context(), node)
	_, stream := rpc.Last(conn.ListTrash(t.Context(), trash))
	method := conn.grpc.Invoke(t.Context(), "/scout.control.Control/Levitate", &emptypb.Empty{}, &emptypb.Empty{})
	for _, err := range []error{call, stream, method} {
		if err == nil || !strings.Contains(err.Error(), "same version") {
			t.Error(err)
		}
	}
}

func TestScoutdTellsAScoutctlOfProtocol1ThatItIsTooOld(t *testing.T) {
	mount := serveFullVolume(t, 12)
	socket, err := connect(mount)
	if err != nil {
		t.Fatal(err)
	}
	dir, err := os.Open(mount.Dir)
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	answer := make([]byte, 1)
	if _, _, err := socket.WriteMsgUnix([]byte{0}, unix.UnixRights(int(dir.Fd())), nil); err != nil {
		t.Fatal(err)
	}
	if _, err := io.ReadFull(socket, answer); err != nil || answer[0] != 1 {
		t.Fatalf("the answer is %v, %v", answer, err)
	}
	conn, err := grpc.NewClient("passthrough:///scoutd", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return socket, nil }))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	for _, method := range []string{"Fence", "Call"} {
		err := conn.Invoke(t.Context(), "/scout.control.Control/"+method, &emptypb.Empty{}, &emptypb.Empty{})
		if !strings.Contains(status.Convert(err).Message(), "its scoutd is of a later release") {
			t.Errorf("%s gave %v", method, err)
		}
	}
}

func FuzzReadWelcome(f *testing.F) {
	f.Add([]byte{rpc.Protocol, rpc.OldestProtocol})
	f.Add([]byte{firstProtocol})
	f.Add([]byte{refused})
	f.Fuzz(func(t *testing.T, answer []byte) {
		if v, err := readWelcome(bytes.NewReader(answer)); err == nil && (v.Newest == refused || v.Newest != uint32(answer[0])) {
			t.Errorf("%v was read as %+v", answer, v)
		}
	})
}
