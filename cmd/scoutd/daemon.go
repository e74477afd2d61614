package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/syslog"
	"os"
	"os/exec"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/cli"
)

// backgroundVar marks the process that --daemon started.
const backgroundVar = "SCOUTD_IN_BACKGROUND"

func inBackground() bool { return os.Getenv(backgroundVar) != "" }

// startDaemon runs the same command line in the background.
func startDaemon(ctx context.Context) error { return runInBackground(ctx, os.Args[1:], os.Stdout) }

// runInBackground runs scoutd, and passes on its output until it detaches or exits.
func runInBackground(ctx context.Context, args []string, output io.Writer) error {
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
	if said, _ := io.ReadAll(stdout); bytes.HasPrefix(said, []byte("ready")) {
		_, err := output.Write(said)
		return err
	}
	switch err := cmd.Wait(); cmd.ProcessState.ExitCode() {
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

// openLog returns where the log goes. The line that a node fails with goes there too.
func (n *node) openLog(root *cobra.Command) (io.Writer, error) {
	if n.logFile != "" {
		f, err := openLogFile(n.logFile)
		if err == nil && !n.daemon { // A daemon's standard error becomes the file.
			root.SetErr(io.MultiWriter(f, os.Stderr))
		}
		return f, err
	}
	if n.daemon {
		if log, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_NOTICE, "scoutd"); err == nil {
			root.SetErr(io.MultiWriter(os.Stderr, log))
			return log, nil
		}
	}
	return os.Stderr, nil
}

func openLogFile(path string) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
}

// detach lets go of the starter's session and folder, and of its output, which ends
// its wait. The session must not go sooner: until an automount has been made, the
// kernel lets only the automounter's process group near it.
func detach(logFile string) error {
	f, err := openLogFile(cmp.Or(logFile, os.DevNull))
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = unix.Setsid()
	return errors.Join(err, os.Chdir("/"), unix.Dup3(int(f.Fd()), unix.Stderr, 0), unix.Dup3(int(f.Fd()), unix.Stdout, 0))
}
