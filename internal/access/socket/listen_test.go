package socket

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
)

// meet connects a client, which believes in mount, to a gate.
func meet(t *testing.T, g *gate, mount fusedev.Info) (*client, error) {
	t.Helper()
	l, err := net.Listen("unix", filepath.Join(t.TempDir(), "s"))
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	seen := make(chan *client, 1)
	go func() {
		defer close(seen)
		if conn, err := l.Accept(); err == nil {
			defer conn.Close()
			if _, info, err := g.ServerHandshake(conn); err == nil {
				seen <- info.(*client)
			}
		}
	}()
	conn, err := net.DialTimeout("unix", l.Addr().String(), time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	err = greet(conn.(*net.UnixConn), mount)
	conn.Close()
	return <-seen, err
}

func TestBothEndsCheckThePeer(t *testing.T) {
	dir, self := t.TempDir(), uint32(os.Geteuid())
	var st unix.Stat_t
	if err := unix.Stat(dir, &st); err != nil {
		t.Fatal(err)
	}
	g := &gate{closing: t.Context(), major: unix.Major(st.Dev), minor: unix.Minor(st.Dev)}
	if u, err := meet(t, g, fusedev.Info{Dir: dir, Owner: self}); err != nil || u.caller.UID != self || int(u.caller.GID) != os.Getegid() {
		t.Errorf("the owner was seen as %+v, %v", u, err)
	}
	if u, err := meet(t, g, fusedev.Info{Dir: "/proc", Owner: self}); u != nil || !errors.Is(err, errRefused) {
		t.Errorf("with a descriptor from another file system: %+v, %v", u, err)
	}
	if u, err := meet(t, g, fusedev.Info{Dir: dir, Owner: self + 1}); u != nil || err == nil || !strings.Contains(err.Error(), "not by its owner") {
		t.Errorf("with a server that is not the owner: %+v, %v", u, err)
	}
}

func TestAnOldDaemonLeavesItsSuccessorsSocket(t *testing.T) {
	major, minor := uint32(1<<20), uint32(os.Getpid()) // no real device has such a number
	var sockets [2]*listener
	for i := range sockets {
		var err error
		sockets[i], err = listen(major, minor)
		if err != nil {
			t.Fatal(err)
		}
		defer sockets[i].Close()
	}
	path := filepath.Join(socketDirs(uint32(os.Geteuid()))[0], socketName(major, minor))
	for i, s := range sockets {
		if err := s.remove(); err != nil {
			t.Fatal(err)
		}
		if _, err := os.Lstat(path); (err == nil) != (i == 0) {
			t.Errorf("after daemon %d has gone: %v", i, err)
		}
	}
}
