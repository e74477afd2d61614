package fuse

import (
	"context"
	"sync"
	"syscall"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs/inode"
)

// cancel is closed when the kernel interrupts a request.
type cancel = <-chan struct{}

// A requestContext is the context of a request that may wait long. It ends with EINTR once
// the caller is dying, or with anySignal, at the first signal. Most requests
// never wait, so it starts watching only when someone looks.
type requestContext struct {
	parent      context.Context
	interrupted <-chan struct{}
	thread      proc.Thread
	uid         uint32
	anySignal   bool
	// unattended is set if the thread does not wait for the answer, whose loss would lose data.
	unattended bool

	once   sync.Once
	ctx    context.Context
	cancel context.CancelCauseFunc
}

func newRequestContext(parent context.Context, interrupted cancel, h *gofuse.InHeader) *requestContext {
	return &requestContext{parent: parent, interrupted: interrupted, thread: proc.Thread(h.Pid), uid: h.Uid}
}

func (r *requestContext) started() context.Context {
	r.once.Do(func() {
		r.ctx, r.cancel = context.WithCancelCause(inode.WithRequester(r.parent, inode.Requester{UID: r.uid, PID: uint32(r.thread)}))
		go r.watch()
	})
	return r.ctx
}

// signalCheckInterval is how often a waiting request looks for a signal of which it has not been told.
const signalCheckInterval = time.Second

// awaitSignal reports false if the request ends first. Over io_uring the kernel sends
// no interrupt for a signal that came while the request was still on its way.
func (r *requestContext) awaitSignal() bool {
	check := time.NewTicker(signalCheckInterval)
	defer check.Stop()
	for {
		select {
		case <-r.interrupted:
			return true
		case <-r.ctx.Done():
			return false
		case <-check.C:
			if !r.unattended && r.thread.WaitsWithSignal() {
				return true
			}
		}
	}
}

// watch keeps looking, because the kernel interrupts a request only once.
func (r *requestContext) watch() {
	if !r.awaitSignal() {
		return
	}
	for !r.anySignal && !r.thread.IsDying() {
		select {
		case <-time.After(100 * time.Millisecond):
		case <-r.ctx.Done():
			return
		}
	}
	r.cancel(syscall.EINTR)
}

func (r *requestContext) end() {
	r.once.Do(func() { r.ctx = r.parent })
	if r.cancel != nil {
		r.cancel(nil)
	}
}

func (r *requestContext) Deadline() (time.Time, bool) { return time.Time{}, false }
func (r *requestContext) Done() <-chan struct{}       { return r.started().Done() }
func (r *requestContext) Err() error                  { return r.started().Err() }

func (r *requestContext) Value(key any) any { return r.started().Value(key) }
