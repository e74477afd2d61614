package restat

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Client starts the helper process when it is first needed, and again if it has ended.
// The zero Client is ready for use.
type Client struct {
	pid atomic.Int64

	mu     sync.Mutex
	helper *helper
	lastID uint64
	closed bool
}

type helper struct {
	input io.WriteCloser
	calls map[uint64]*Call
}

// A Call is one stat.
type Call struct {
	// Outcome receives one value.
	Outcome chan Outcome
	// Finished is closed once the stat has returned. That can be long after the kernel
	// has applied a new size, because it then truncates the file's pages, and waits for their locks.
	Finished chan struct{}

	reported bool
}

// Owns reports whether a thread is the helper's.
func (c *Client) Owns(thread uint32) bool {
	pid := c.pid.Load()
	return pid != 0 && thread != 0 && unix.Tgkill(int(pid), int(thread), 0) == nil
}

// Stat has the kernel ask for an inode's attributes.
func (c *Client) Stat(m Mount, want Attrs) (*Call, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil, errors.New("the mount has stopped")
	}
	if c.helper == nil {
		if err := c.start(); err != nil {
			return nil, fmt.Errorf("start %s: %w", ProgramName, err)
		}
	}
	c.lastID++
	call := &Call{Outcome: make(chan Outcome, 1), Finished: make(chan struct{})}
	c.helper.calls[c.lastID] = call
	// This fails only if the helper has ended, and listen then ends the call.
	_ = writeJob(c.helper.input, job{ID: c.lastID, Mount: m, Attrs: want})
	return call, nil
}

func (c *Client) start() error {
	// This path still leads to the running program once a package upgrade has replaced its file.
	cmd := exec.Command("/proc/self/exe")
	cmd.Args[0], cmd.Dir = ProgramName, "/"
	// A Ctrl-C is meant for the daemon, which needs the helper while it stops.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	// The caller's thread may be bound to one CPU, which the helper would inherit.
	started := make(chan error)
	go func() { started <- cmd.Start() }()
	if err := <-started; err != nil {
		return err
	}
	c.helper = &helper{input: input, calls: map[uint64]*Call{}}
	c.pid.Store(int64(cmd.Process.Pid))
	go c.listen(c.helper, cmd, bufio.NewReader(output))
	return nil
}

func (c *Client) listen(h *helper, cmd *exec.Cmd, reports io.Reader) {
	for {
		r, err := readReport(reports)
		if err != nil {
			break
		}
		c.mu.Lock()
		h.deliver(r)
		c.mu.Unlock()
	}
	c.mu.Lock()
	c.helper = nil
	c.pid.Store(0)
	for id := range h.calls {
		h.deliver(report{ID: id, Outcome: Discarded, Finished: true})
	}
	c.mu.Unlock()
	h.input.Close()
	_ = cmd.Wait() // The next call starts another.
}

func (h *helper) deliver(r report) {
	call := h.calls[r.ID]
	if call == nil {
		return
	}
	if !call.reported {
		call.reported = true
		call.Outcome <- r.Outcome
	}
	if r.Finished {
		close(call.Finished)
		delete(h.calls, r.ID)
	}
}

// Close tells the helper to exit, as the end of this process also does.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	if c.helper != nil {
		c.helper.input.Close()
	}
}
