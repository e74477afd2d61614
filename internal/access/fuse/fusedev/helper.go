package fusedev

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"golang.org/x/sys/unix"
)

const helperProgram = "fusermount3"

// helper mounts without root, through the setuid program fusermount3.
type helper struct{}

func (m helper) mount(dir string, s settings, h Handler) (attached, error) {
	fd, err := m.attach(dir, s)
	if err != nil {
		return attached{}, err
	}
	a := attached{transport: transport{device: fd}}
	if err := a.handshakeOrClose(s, h); err != nil {
		return attached{}, errors.Join(err, m.unmount(dir))
	}
	return a, nil
}

// handshakeOrClose answers INIT, or else ends the connection.
func (t *transport) handshakeOrClose(s settings, h Handler) error {
	first, err := receiveInit(t.device)
	if err == nil {
		err = t.answerInit(first, s, h, 0)
	}
	if err != nil {
		t.close()
	}
	return err
}

// attach returns the /dev/fuse descriptor of a new mount.
func (helper) attach(dir string, s settings) (int, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(pair[0])
	theirs := os.NewFile(uintptr(pair[1]), "socket")
	defer theirs.Close()

	cmd := exec.Command(helperProgram, "-o", s.helperOptions(), "--", dir)
	cmd.ExtraFiles = []*os.File{theirs}
	cmd.Env = append(os.Environ(), "_FUSE_COMMFD=3")
	if err := runHelper(cmd); err != nil {
		return -1, err
	}
	return receiveDescriptor(pair[0])
}

func (helper) unmount(dir string) error {
	return runHelper(exec.Command(helperProgram, "-u", "-z", "--", dir))
}

func runHelper(cmd *exec.Cmd) error {
	output, err := cmd.CombinedOutput()
	switch {
	case err == nil:
		return nil
	case errors.Is(err, exec.ErrNotFound):
		return fmt.Errorf("%s is missing; install fuse3, or run as root", helperProgram)
	case len(output) > 0:
		return errors.New(strings.Join(strings.Fields(string(output)), " "))
	default:
		return fmt.Errorf("%s: %w", helperProgram, err)
	}
}

// receiveDescriptor takes the descriptor that the helper sent before it exited.
func receiveDescriptor(socket int) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	_, n, _, _, err := unix.Recvmsg(socket, make([]byte, 1), control, unix.MSG_CMSG_CLOEXEC|unix.MSG_DONTWAIT)
	if err != nil {
		return -1, fmt.Errorf("receive /dev/fuse from %s: %w", helperProgram, err)
	}
	if messages, err := unix.ParseSocketControlMessage(control[:n]); err == nil && len(messages) == 1 {
		if fds, err := unix.ParseUnixRights(&messages[0]); err == nil && len(fds) == 1 {
			return fds[0], nil
		}
	}
	return -1, fmt.Errorf("%s sent no descriptor", helperProgram)
}
