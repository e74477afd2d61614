package admin

import (
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
)

// Before gRPC starts, the client sends one byte with a descriptor of the mount,
// and the server answers with one of these.
const (
	refused byte = iota
	admitted
)

const greetingTimeout = 30 * time.Second

var errRefused = errors.New("permission denied: the mount is private to the user who made it")

// greet is the client's part.
func greet(conn *net.UnixConn, mount fusedev.Info) error {
	server, err := peerUser(conn)
	if err != nil {
		return err
	}
	if server.uid != mount.Owner {
		return fmt.Errorf("its control socket is served by uid %d, not by its owner", server.uid)
	}
	if err := conn.SetDeadline(time.Now().Add(greetingTimeout)); err != nil {
		return err
	}
	if err := sendProof(conn, mount.Dir); err != nil {
		return err
	}
	var answer [1]byte
	if _, err := io.ReadFull(conn, answer[:]); err != nil {
		return fmt.Errorf("its scoutd does not answer: %w", err)
	}
	if answer[0] != admitted {
		return errRefused
	}
	return conn.SetDeadline(time.Time{})
}

func sendProof(conn *net.UnixConn, dir string) error {
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, _, err = conn.WriteMsgUnix([]byte{0}, unix.UnixRights(fd), nil)
	return err
}

// receiveProof returns the device of the descriptor that the client sent.
func receiveProof(conn *net.UnixConn) (major, minor uint32, err error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := conn.ReadMsgUnix(make([]byte, 1), control)
	if err != nil {
		return 0, 0, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) == 0 {
		return 0, 0, errRefused
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	for _, fd := range fds {
		defer unix.Close(fd)
	}
	if err != nil || len(fds) != 1 {
		return 0, 0, errRefused
	}
	// Asked for no attributes, the kernel sends no request to the mount.
	var st unix.Statx_t
	err = unix.Statx(fds[0], "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &st)
	return st.Dev_major, st.Dev_minor, err
}
