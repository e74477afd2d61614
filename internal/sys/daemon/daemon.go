// Package daemon runs scoutd in the background, and tells systemd when a node is ready.
//
// A Go program cannot fork, so Start runs the program again. The new process shares its
// starter's standard error, so a failure to start is printed where the user sees it. Once
// it serves, it prints a line that begins with "ready" and calls Detach, and Start returns.
package daemon

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/cli"
)

// backgroundVar marks the process that Start started.
const backgroundVar = "SCOUTD_IN_BACKGROUND"

// InBackground reports whether this process was started by Start.
func InBackground() bool { return os.Getenv(backgroundVar) != "" }

// Start runs this program with args, and waits until that detaches or exits. It copies
// the ready line to output. If ctx ends meanwhile, the process is told to stop.
func Start(ctx context.Context, args []string, output io.Writer) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(self, args...)
	cmd.Env = append(os.Environ(), backgroundVar+"=1")
	cmd.Stderr = os.Stderr
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = cmd.Process.Signal(syscall.SIGTERM) })() // it may have exited
	if printed, _ := io.ReadAll(stdout); bytes.HasPrefix(printed, []byte("ready")) {
		_, err := output.Write(printed)
		return err
	}
	err = cmd.Wait()
	switch cmd.ProcessState.ExitCode() {
	case 0:
		return errors.New("the node was stopped before it was ready")
	case 1:
		return cli.ErrReported
	case 2:
		return cli.ErrUsageReported
	default:
		return fmt.Errorf("the node ended before it was ready: %w", err)
	}
}

// OpenLogFile opens a log for appending. A new one is private to its owner.
func OpenLogFile(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// Detach lets go of the starter's session and folder, and of its output, which ends
// its wait. Output goes to logFile from then on, or nowhere if that is empty.
//
// The session must not go sooner: until an automount has been made, the kernel lets
// only the automounter's process group near it.
func Detach(logFile string) error {
	f, err := OpenLogFile(cmp.Or(logFile, os.DevNull))
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = unix.Setsid()
	return errors.Join(err, os.Chdir("/"), unix.Dup3(int(f.Fd()), unix.Stderr, 0), unix.Dup3(int(f.Fd()), unix.Stdout, 0))
}

// NotifyReady tells systemd that the node serves, if NOTIFY_SOCKET is set. It then unsets
// that variable, so that a fence command cannot speak for the node.
func NotifyReady(status string) error {
	_, err := systemd.SdNotify(true, systemd.SdNotifyReady+"\nSTATUS="+status)
	return err
}
