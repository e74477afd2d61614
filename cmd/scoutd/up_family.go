package main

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

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// A family is the nodes that up has started and not yet seen end.
type family struct {
	lock     *os.File
	log      *slog.Logger
	flags    []string
	metrics  metricsAddress // of the first child
	ready    bool           // all have started
	children []*child
	exits    chan *child
}

type child struct {
	name   string
	mount  string // empty for the agent
	cmd    *exec.Cmd
	exited chan struct{}
	err    error // set before exited is closed
}

// start runs scoutd with the given arguments, and waits until it is ready.
func (f *family) start(ctx context.Context, name, mount string, args ...string) error {
	c := &child{name: name, mount: mount, exited: make(chan struct{})}
	output, err := f.launch(c, args)
	if err != nil {
		return err
	}
	defer output.Close()
	defer context.AfterFunc(ctx, func() { output.Close() })()
	line, _ := bufio.NewReader(output).ReadString('\n') // whatever the error, there is no ready line
	if strings.HasPrefix(line, "ready") || ctx.Err() != nil {
		f.children = append(f.children, c)
		return ctx.Err()
	}
	<-c.exited
	if c.cmd.ProcessState.ExitCode() == 1 {
		return cli.ErrReported
	}
	return fmt.Errorf("%s ended before it was ready: %s", name, c.cmd.ProcessState)
}

// launch returns the child's standard output.
func (f *family) launch(c *child, args []string) (*os.File, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	output, input, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer input.Close()
	c.cmd = exec.Command(self, slices.Concat(args, f.flags, f.metrics.args(len(f.children)))...)
	c.cmd.Stdout, c.cmd.Stderr, c.cmd.ExtraFiles = input, os.Stderr, []*os.File{f.lock}
	if path := os.Getenv("SCOUT_CPU_PROFILE"); path != "" {
		c.cmd.Env = append(os.Environ(), "SCOUT_CPU_PROFILE="+path+"."+c.name)
	}
	// Ctrl-C reaches only up, which stops the nodes in order. If up dies, the kernel tells them.
	c.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGTERM}
	started := make(chan error)
	go c.run(started, f.exits)
	if err := <-started; err != nil {
		return nil, errors.Join(err, output.Close())
	}
	return output, nil
}

// run keeps its thread, because Pdeathsig is sent when the starting thread ends.
func (c *child) run(started chan<- error, exits chan<- *child) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := c.cmd.Start()
	started <- err
	if err != nil {
		return
	}
	if err := c.cmd.Wait(); err != nil {
		c.err = fmt.Errorf("%s: %w", c.name, err)
		if c.mount != "" {
			_ = fusedev.ClearDead(c.mount) // the child's own failure is the one to report
		}
	}
	close(c.exited)
	exits <- c
}

// watch returns when ctx ends or no mount is left. One node's end does not stop
// the others, so that a failover can be tried.
func (f *family) watch(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case ended := <-f.exits:
			f.children = slices.DeleteFunc(f.children, func(c *child) bool { return c == ended })
			if !slices.ContainsFunc(f.children, func(c *child) bool { return c.mount != "" }) {
				return ended.err
			}
			f.log.Warn(ended.name+" has ended; the other nodes go on", slog.String("how", ended.cmd.ProcessState.String()))
		}
	}
}

// stop ends the newest first, so that the first leader goes last.
func (f *family) stop() (err error) {
	for _, c := range f.children {
		c.signal(syscall.SIGCONT) // the others may need a node that was paused
	}
	for _, c := range slices.Backward(f.children) {
		c.signal(syscall.SIGTERM)
		select {
		case <-c.exited:
		case <-time.After(leaveTimeout + 10*time.Second):
			c.signal(syscall.SIGKILL)
			if c.mount != "" {
				_ = fusedev.AbortDir(c.mount) // fails if it has been unmounted
			}
			<-c.exited
		}
		err = errors.Join(err, c.err)
	}
	return err
}

// signal does nothing to a child that has exited.
func (c *child) signal(sig syscall.Signal) { _ = c.cmd.Process.Signal(sig) }
