package admin

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
)

// A user is the process at the other end of a socket, as it was when it connected.
type user struct {
	uid, gid uint32
	groups   []uint32
	pid      int
}

func (*user) AuthType() string { return "peer" }

func (u *user) InGroup(gid uint32) bool { return slices.Contains(u.groups, gid) }

// Capable is false because a socket does not tell capabilities.
func (*user) Capable(int) bool { return false }

func (u *user) administers() bool { return u.uid == 0 || int(u.uid) == os.Geteuid() }

func (u *user) caller() inode.Caller { return inode.Caller{UID: u.uid, GID: u.gid, Credentials: u} }

// sessionOf returns the session for whoever made a request.
func (s *service) sessionOf(ctx context.Context, purpose inode.Purpose) fs.Session {
	return s.client.Files.Session(userOf(ctx).caller(), purpose)
}

// listingSession is sessionOf for listings, in which an administrator sees all.
func listingSession(ctx context.Context, files *fs.FS) fs.Session {
	u := userOf(ctx)
	if u.administers() {
		return files.Session(inode.Caller{}, inode.Batch)
	}
	return files.Session(u.caller(), inode.Batch)
}

// userOf returns who made a request. Every connection has passed the gate.
func userOf(ctx context.Context) *user {
	p, _ := peer.FromContext(ctx)
	return p.AuthInfo.(*user)
}

func peerUser(conn *net.UnixConn) (u *user, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	failure := raw.Control(func(fd uintptr) {
		var cred *unix.Ucred
		if cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			u = &user{uid: cred.Uid, gid: cred.Gid, pid: int(cred.Pid)}
			u.groups, err = peerGroups(fd)
		}
	})
	return u, errors.Join(failure, err)
}

func peerGroups(fd uintptr) ([]uint32, error) {
	for size := uint32(256); ; { // ERANGE sets the size needed
		groups := make([]uint32, size/4)
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 {
			return groups[:size/4], nil
		}
		if errno != unix.ERANGE {
			return nil, errno
		}
	}
}

// A gate admits the users who could use the mount itself. Folders above the mount
// point may keep a user out, so a caller shows a descriptor within the mount.
type gate struct {
	closing      context.Context
	major, minor uint32
	public       bool // mounted with allow_other
}

func (g *gate) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn := raw.(*net.UnixConn)
	defer context.AfterFunc(g.closing, func() { conn.Close() })()
	u, err := peerUser(conn)
	if err != nil {
		return nil, nil, err
	}
	major, minor, err := receiveProof(conn)
	if err != nil {
		return nil, nil, err
	}
	if major != g.major || minor != g.minor || !g.public && !u.administers() {
		_, err := conn.Write([]byte{refused})
		return nil, nil, errors.Join(errRefused, err)
	}
	_, err = conn.Write([]byte{admitted})
	return conn, u, err
}

func (*gate) ClientHandshake(context.Context, string, net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return nil, nil, errors.ErrUnsupported
}

func (*gate) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: "peer"}
}

func (g *gate) Clone() credentials.TransportCredentials { return g }

func (*gate) OverrideServerName(string) error { return nil }
