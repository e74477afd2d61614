package socket

import (
	"errors"
	"net"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin"
	hostprocess "github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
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
			p.LoginUID = peerLogin(int(fd), p.pid)
			p.Groups, err = peerGroups(fd)
		}
	})
	return p, errors.Join(failure, err)
}

// peerLogin returns the login uid of the process that has connected, or nil.
func peerLogin(socket, pid int) *uint32 {
	pidfd, err := unix.GetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_PEERPIDFD)
	if err != nil {
		return nil
	}
	defer unix.Close(pidfd)
	login := hostprocess.LoginUID(pid)
	// If the process has ended, its pid may now be that of another user's, who would be blamed for its acts.
	err = unix.PidfdSendSignal(pidfd, 0, nil, 0)
	if login == format.NoLogin || err != nil && !errors.Is(err, unix.EPERM) {
		return nil
	}
	return &login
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
