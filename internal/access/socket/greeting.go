package socket

import (
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/rpc"
)

// Before gRPC starts, the client sends one byte with a descriptor of the mount. The byte is
// the newest protocol that it speaks. The server answers with the byte refused, or else with
// its own newest protocol and then its oldest. Every release must keep this exchange.
//
// In protocol 1 the client's byte was 0, and a server that admitted it answered just 1.
const (
	refused       = 0
	firstProtocol = 1
)

const greetingTimeout = 30 * time.Second

var errRefused = errors.New("permission denied: the mount is private to the user who made it")

// greet is the client's part.
func greet(conn *net.UnixConn, mount fusedev.Info) error {
	server, err := peerProcess(conn)
	if err != nil {
		return err
	}
	if server.UID != mount.Owner {
		return fmt.Errorf("its control socket is served by uid %d, not by its owner", server.UID)
	}
	if err := conn.SetDeadline(time.Now().Add(greetingTimeout)); err != nil {
		return err
	}
	if err := sendHello(conn, mount.Dir); err != nil {
		return err
	}
	theirs, err := readWelcome(conn)
	switch {
	case err != nil:
		return err
	case theirs.Newest < rpc.OldestProtocol:
		return fmt.Errorf("its scoutd is of an earlier release, and speaks protocol %d where this program needs %d; "+
			"unmount and mount again to run the new scoutd, or use the programs of its release", theirs.Newest, rpc.OldestProtocol)
	case theirs.Oldest > rpc.Protocol:
		return tooOld(rpc.Protocol, theirs.Oldest)
	}
	return conn.SetDeadline(time.Time{})
}

func tooOld(client, needed uint32) error {
	return fmt.Errorf("its scoutd is of a later release, and needs protocol %d where this program speaks %d; use the programs of its release", needed, client)
}

// readWelcome returns the protocols that the server speaks.
func readWelcome(conn io.Reader) (rpc.Versions, error) {
	var answer [2]byte
	_, err := io.ReadFull(conn, answer[:1])
	answer[1] = answer[0]
	if err == nil && answer[0] > firstProtocol {
		_, err = io.ReadFull(conn, answer[1:])
	}
	if err != nil {
		return rpc.Versions{}, fmt.Errorf("its scoutd does not answer: %w", err)
	}
	if answer[0] == refused {
		return rpc.Versions{}, errRefused
	}
	return rpc.Versions{Newest: uint32(answer[0]), Oldest: uint32(answer[1])}, nil
}

func sendHello(conn *net.UnixConn, dir string) error {
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, _, err = conn.WriteMsgUnix([]byte{rpc.Protocol}, unix.UnixRights(fd), nil)
	return err
}

// A hello is what a client sends first.
type hello struct {
	protocol uint32
	// major and minor are the device of its descriptor.
	major, minor uint32
}

// welcome admits the client. One of protocol 1 cannot be told here that it is too
// old. It is admitted in the way that it knows, and each of its requests then says so.
func (h hello) welcome() []byte {
	if h.protocol == firstProtocol {
		return []byte{firstProtocol}
	}
	return []byte{rpc.Protocol, rpc.OldestProtocol}
}

func receiveHello(conn *net.UnixConn) (hello, error) {
	protocol, control := make([]byte, 1), make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := conn.ReadMsgUnix(protocol, control)
	if err != nil {
		return hello{}, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) == 0 {
		return hello{}, errRefused
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	for _, fd := range fds {
		defer unix.Close(fd)
	}
	if err != nil || len(fds) != 1 {
		return hello{}, errRefused
	}
	// Asked for no attributes, the kernel sends no request to the mount.
	var st unix.Statx_t
	err = unix.Statx(fds[0], "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &st)
	return hello{protocol: max(uint32(protocol[0]), firstProtocol), major: st.Dev_major, minor: st.Dev_minor}, err
}
