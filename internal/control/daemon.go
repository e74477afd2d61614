package control

import (
	"errors"
	"net"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fusedev"
)

// DaemonPID returns the process that serves a mount, even if it is frozen. It
// is 0 if that process is outside the caller's PID namespace.
func DaemonPID(mount fusedev.Info) (int, error) {
	for _, dir := range socketDirs(mount.Owner) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: filepath.Join(dir, socketName(mount.Major, mount.Minor))})
		if err == nil {
			pid, err := peerPID(conn)
			return pid, errors.Join(err, conn.Close())
		}
	}
	return 0, errNoDaemon
}

func peerPID(conn *net.UnixConn) (pid int, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	failure := raw.Control(func(fd uintptr) {
		var cred *unix.Ucred
		if cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			pid = int(cred.Pid)
		}
	})
	return pid, errors.Join(failure, err)
}
