package election

import (
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/sys/process"
)

const (
	probeInterval = 250 * time.Millisecond
	// Probes are counted, rather than time, so that a pause of the whole machine
	// counts as one failure, and does not get the host killed.
	maxFailedProbes = 10
	exitTimeout     = 500 * time.Millisecond
)

// watchdog is what one coordinator has seen of the host.
type watchdog struct {
	host     process.ID
	failures int // in a row, of that host
	probed   time.Time
}

// checkHost probes the host if that is due, and replaces one that is frozen.
func (e *embedded) checkHost(ctx context.Context) {
	w := &e.watchdog
	if time.Since(w.probed) < probeInterval {
		return
	}
	host, ok := e.registration.host()
	if !ok {
		return
	}
	if host != w.host {
		if w.host != (process.ID{}) {
			e.closeConn()
		}
		*w = watchdog{host: host}
	}
	w.probed = time.Now()
	if host == e.self || !probeFails(ctx, e.registration.dir) {
		w.failures = 0
		return
	}
	w.failures++
	if w.failures >= maxFailedProbes && ctx.Err() == nil {
		e.evict(ctx, host)
	}
}

// probeFails reports whether a probe went unanswered through the host's fault.
func probeFails(ctx context.Context, dir stateDir) bool {
	conn, err := dir.dial(ctx, probeSocket)
	if err != nil {
		return !outOfResources(err)
	}
	defer conn.Close()
	if conn.SetReadDeadline(time.Now().Add(probeInterval)) != nil {
		return false
	}
	_, err = conn.Read(make([]byte, 1))
	return !errors.Is(err, io.EOF)
}

func outOfResources(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// evict ends the host. One that is stuck in the kernel, or out of reach in
// another PID namespace, keeps its lock; so the file is taken from under it.
// Should it ever run again, it sees that and stops its etcd.
func (e *embedded) evict(ctx context.Context, host process.ID) {
	stillHost := func() bool {
		now, ok := e.registration.host()
		return ok && now == host
	}
	if !stillHost() {
		return
	}
	log := e.options.Log.With("pid", host.PID)
	log.Warn("the node that runs the embedded etcd has stopped answering; ending it")
	ctx, cancel := context.WithTimeout(ctx, exitTimeout)
	defer cancel()
	err := host.Kill(ctx)
	if stillHost() {
		err = errors.Join(err, os.RemoveAll(e.registration.dir.path(hostFile)))
		log.Warn("taking the embedded etcd from a node that still has its lock", "error", err)
	}
}
