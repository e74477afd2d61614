package demo

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/sys/cli"
)

// A child is the process of one node.
type child struct {
	name   string
	mount  string // empty for the agent
	cmd    *exec.Cmd
	exited chan struct{}
	err    error // set before exited is closed
}

// startChild runs scoutd with the given arguments, and waits until it is ready.
func (c *Cluster) startChild(ctx context.Context, name, mount string, args ...string) error {
	ch := &child{name: name, mount: mount, exited: make(chan struct{})}
	output, err := c.launch(ch, args)
	if err != nil {
		return err
	}
	defer output.Close()
	defer context.AfterFunc(ctx, func() { output.Close() })()
	line, _ := bufio.NewReader(output).ReadString('\n') // whatever the error, there is no ready line
	if strings.HasPrefix(line, "ready") || ctx.Err() != nil {
		c.children = append(c.children, ch)
		return ctx.Err()
	}
	<-ch.exited
	if ch.cmd.ProcessState.ExitCode() == 1 {
		return cli.ErrReported // it has printed its own error
	}
	return fmt.Errorf("%s ended before it was ready: %s", name, ch.cmd.ProcessState)
}

// launch starts the process, and returns the child's standard output.
func (c *Cluster) launch(ch *child, args []string) (*os.File, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	output, input, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()
	ch.cmd = exec.Command(self, slices.Concat(args, c.options.Flags(len(c.children)))...)
	ch.cmd.Stdout, ch.cmd.Stderr, ch.cmd.ExtraFiles = input, os.Stderr, []*os.File{c.folder.lock}
	if path := os.Getenv("SCOUT_CPU_PROFILE"); path != "" {
		ch.cmd.Env = append(os.Environ(), "SCOUT_CPU_PROFILE="+path+"."+ch.name)
	}
	// Ctrl-C reaches only the supervisor, which stops the nodes in order. If that dies, the kernel tells them.
	ch.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGTERM}
	started := make(chan error)
	go ch.run(c.options.Backend, started, c.exits)
	if err := <-started; err != nil {
		return nil, errors.Join(err, output.Close())
	}
	return output, nil
}

// run keeps its thread, because Pdeathsig is sent when the starting thread ends.
func (ch *child) run(backend Backend, started chan<- error, exits chan<- *child) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := ch.cmd.Start()
	started <- err
	if err != nil {
		return
	}
	if err := ch.cmd.Wait(); err != nil {
		ch.err = fmt.Errorf("%s: %w", ch.name, err)
		if ch.mount != "" {
			_ = backend.ClearDeadMount(ch.mount) // the child's own failure is the one to report
		}
	}
	close(ch.exited)
	exits <- ch
}

// Wait returns when ctx ends or no mount is left. One node's end does not stop
// the others, so that a failover can be tried.
func (c *Cluster) Wait(ctx context.Context, log *slog.Logger) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case ended := <-c.exits:
			c.children = slices.DeleteFunc(c.children, func(ch *child) bool { return ch == ended })
			if !slices.ContainsFunc(c.children, func(ch *child) bool { return ch.mount != "" }) {
				return ended.err
			}
			log.Warn(ended.name+" has ended; the other nodes go on", slog.String("how", ended.cmd.ProcessState.String()))
		}
	}
}

// Close stops the nodes and unlocks the folder. It stops the newest first, so that the
// first leader goes last.
func (c *Cluster) Close() (err error) {
	defer c.folder.lock.Close()
	for _, ch := range c.children {
		ch.signal(syscall.SIGCONT) // the others may need a node that was paused
	}
	for _, ch := range slices.Backward(c.children) {
		ch.signal(syscall.SIGTERM)
		select {
		case <-ch.exited:
		case <-time.After(c.options.StopTimeout):
			ch.signal(syscall.SIGKILL)
			if ch.mount != "" {
				_ = c.options.Backend.AbortMount(ch.mount) // fails if it has been unmounted
			}
			<-ch.exited
		}
		err = errors.Join(err, ch.err)
	}
	return err
}

// signal does nothing to a child that has exited.
func (ch *child) signal(sig syscall.Signal) { _ = ch.cmd.Process.Signal(sig) }
