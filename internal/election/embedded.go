package election

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/scout-archive/scout/internal/sys/process"
)

const (
	watchInterval = 50 * time.Millisecond
	// Long enough to replace a frozen host on a busy machine.
	embeddedOpenTimeout = 20 * time.Second
	embeddedBackoff     = 50 * time.Millisecond
)

// embedded is one coordinator's part in keeping an etcd running for a volume.
//
// Every coordinator keeps trying to lock a file in the state folder. The one
// that has it, the host, runs etcd, starting with no data. When it dies or
// closes, the kernel frees the lock for the next. When it freezes, the others
// end it; see watchdog.go.
type embedded struct {
	options Options
	self    process.ID

	// These belong to watch while it runs.
	registration *registration // nil after the folder has vanished
	server       *server       // nil unless this is the host
	watchdog     watchdog

	mu   sync.Mutex // guards the fields below
	dir  stateDir
	conn net.Conn // gRPC's latest
}

func openEmbedded(ctx context.Context, o Options) (Coordinator, error) {
	self, err := process.Self()
	if err != nil {
		return nil, err
	}
	e := &embedded{options: o, self: self}
	m, err := dial("embedded etcd", "scout", embeddedBackoff,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithContextDialer(e.dial))
	if err != nil {
		return nil, err
	}
	c := newCoordinator(o, &cluster{members: []*member{m}}, self)
	c.id = embeddedID(self, os.Geteuid())
	c.leave, err = e.start(ctx)
	if err == nil {
		err = c.connect(ctx, embeddedOpenTimeout)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// embeddedID includes the host's name because cloned hosts share a machine id,
// and hashes that id because it is meant to be kept private.
func embeddedID(self process.ID, uid int) string {
	machine := sha256.Sum256([]byte("scout " + self.Machine))
	return fmt.Sprintf("embedded etcd of uid %d on %s (%x)", uid, self.Host, machine[:8])
}

// start takes the first step itself, so that a bad state folder is an error
// rather than a timeout, and leaves the rest to a goroutine.
func (e *embedded) start(ctx context.Context) (leave func() error, err error) {
	if err := e.step(ctx); err != nil {
		_ = e.leave() // err says more
		return nil, fmt.Errorf("start the embedded etcd: %w; set SCOUT_STATE_DIR to use another folder", err)
	}
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	done := make(chan error)
	go func() {
		e.watch(ctx)
		done <- e.leave()
	}()
	return func() error {
		stop()
		return <-done
	}, nil
}

func (e *embedded) watch(ctx context.Context) {
	var failed error
	for pause := watchInterval; sleep(ctx, pause); {
		err := e.step(ctx)
		if err != nil && failed == nil && ctx.Err() == nil {
			e.options.Log.Warn("cannot run the embedded etcd; still trying", "error", err)
		}
		pause, failed = watchInterval, err
		if failed != nil {
			pause = 10 * watchInterval // give the others a turn
		}
	}
}

// step does whatever is due: register, become the host, or check on it.
func (e *embedded) step(ctx context.Context) error {
	if e.registration == nil || !isAtPath(e.registration.file) {
		if err := errors.Join(e.leave(), e.join(ctx)); err != nil {
			return err
		}
	}
	if e.server != nil {
		if e.server.healthy() {
			return nil
		}
		e.stopServer()
	}
	lock, err := e.registration.tryLockHost()
	if err != nil {
		return err
	}
	if lock == nil {
		e.checkHost(ctx)
		return nil
	}
	e.watchdog = watchdog{}
	e.closeConn()
	e.server, err = startServer(ctx, e.registration.dir, lock)
	return err
}

// join registers in the state folder. It tries again while the last user is removing that.
func (e *embedded) join(ctx context.Context) error {
	const tries = 40
	for try := 1; ; try++ {
		dir, err := makeStateDir(e.options)
		if err == nil {
			e.registration, err = register(dir, e.self)
		}
		if err == nil {
			e.mu.Lock()
			defer e.mu.Unlock()
			e.dir = dir
			return nil
		}
		temporary := errors.Is(err, fs.ErrNotExist) || errors.Is(err, errRegistryFull)
		if !temporary || try == tries || !sleep(ctx, watchInterval) {
			return err
		}
	}
}

func (e *embedded) leave() error {
	e.stopServer()
	if e.registration == nil {
		return nil
	}
	s := e.registration
	e.registration = nil
	return s.unregister()
}

func (e *embedded) stopServer() {
	if e.server != nil {
		e.server.stop()
		e.server = nil
	}
}

func (e *embedded) dial(ctx context.Context, _ string) (net.Conn, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	conn, err := e.dir.dial(ctx, etcdSocket)
	e.conn = conn
	return conn, err
}

// closeConn makes gRPC dial again. An evicted host does not close its end.
func (e *embedded) closeConn() {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.conn != nil {
		e.conn.Close()
		e.conn = nil
	}
}
