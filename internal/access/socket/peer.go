package socket

import (
	"errors"
	"net"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin"
)

// A process is the one at the other end of a socket, as it was when it connected.
type process struct {
	admin.Caller
	pid int
}

func (p *process) isSameUser(c *admin.Caller) bool {
	return p.UID == c.UID && p.GID == c.GID && slices.Equal(p.Groups, c.Groups)
}

func peerProcess(conn *net.UnixConn) (p *process, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	failure := raw.Control(func(fd uintptr) {
		var cred *unix.Ucred
		if cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			p = &process{Caller: admin.Caller{UID: cred.Uid, GID: cred.Gid}, pid: int(cred.Pid)}
			p.Groups, err = peerGroups(fd)
		}
	})
	return p, errors.Join(failure, err)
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
