// Package fuse serves a client's volume to the kernel, through FUSE.
//
// The kernel may cache attributes, names and pages for as long as the node
// holds the locks behind them; kernel.go keeps the books, and invalidate.go and
// names.go take things back. One rule shapes them: giving up a lock never
// depends on a notification that a waiting request can block.
package fuse

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
)

const (
	readAheadKiB = 4096
	stopPatience = 5 * time.Second
	// failureLinger is how long a failed node answers EIO before it ends the connection.
	failureLinger = 500 * time.Millisecond
)

// Options say how to mount.
type Options struct {
	// Source is what the mount table shows as the device.
	Source string
	// Options are the words of -o.
	Options []string
	// MaxInodes is how many inodes the kernel may keep, unless more are in use. Zero means DefaultMaxInodes.
	MaxInodes int
	Log       *slog.Logger
}

// A Mount is one mount point of one node.
type Mount struct {
	dir     string
	options fusedev.Options
	log     *slog.Logger
	fsys    *fileSystem
	conn    *fusedev.Conn
	done    chan struct{}
	cancel  context.CancelFunc
	// ready is set once the node has started in full.
	ready bool
}

// New checks that dir can be mounted on. A dead Scout mount there stays until Start replaces it.
func New(dir string, o Options) (*Mount, error) {
	m := &Mount{
		dir: dir, log: o.Log, done: make(chan struct{}),
		options: fusedev.Options{Source: o.Source, Options: o.Options, MaxRead: inode.MaxIO},
	}
	var err error
	m.dir, err = fusedev.Check(dir, m.options)
	if err != nil {
		return nil, err
	}
	m.fsys = &fileSystem{RawFileSystem: gofuse.NewDefaultRawFileSystem(), log: o.Log, kernel: newKernel(cmp.Or(o.MaxInodes, DefaultMaxInodes))}
	m.fsys.ctx, m.cancel = context.WithCancel(context.Background())
	return m, nil
}

// OnLoss must be the client's Options.OnLoss.
func (m *Mount) OnLoss(l *node.Loss) { m.fsys.kernel.lose(l) }

// Dir returns the mount point: absolute, with symlinks resolved.
func (m *Mount) Dir() string { return m.dir }

// ReadOnly reports whether the mount is read-only now, which a remount changes. It is valid after Start.
func (m *Mount) ReadOnly() bool { return m.conn.ReadOnly() }

// Device returns the mount's device number. It is valid after Start.
func (m *Mount) Device() (major, minor uint32) { return m.conn.Device() }

// Done is closed once the kernel has ended the connection, as after umount.
func (m *Mount) Done() <-chan struct{} { return m.done }

// Start mounts, and returns once requests are being served.
func (m *Mount) Start(c *member.Member) (err error) {
	m.fsys.client = c
	handle := m.newHandler()
	m.conn, err = fusedev.Mount(m.dir, m.options, handle)
	if err != nil {
		return err
	}
	if err := m.conn.NoSync(); err != nil {
		m.log.Warn("sync and syncfs will not reach this mount; use fsync or scoutctl sync, and mount with -o nosyncfs to silence this",
			slog.String("error", err.Error()))
	}
	if hidden := m.conn.Hidden(); len(hidden) > 0 {
		m.log.Error("the folder beneath the mount holds files, which may have been written while the dead mount was replaced; unmount, and move them into the volume",
			slog.String("folder", m.dir), slog.Any("names", hidden))
	}
	m.fsys.connect(m.conn)
	if err := m.conn.SetReadAhead(readAheadKiB); err != nil {
		m.log.Debug("read-ahead stays at the kernel's default", slog.String("error", err.Error()))
	}
	go func() {
		defer close(m.done)
		if err := m.conn.Serve(handle, c.Node.Counters(), m.cancel); err != nil {
			m.log.Error("no longer serving the mount", slog.String("error", err.Error()))
		}
	}()
	return nil
}

func (m *Mount) newHandler() fusedev.Handler {
	server := gofuse.NewProtocolServer(m.fsys.handler(), &gofuse.MountOptions{
		MaxWrite: min(inode.MaxIO, fusedev.MaxWrite), MaxBackground: 4096,
		EnableLocks: true, EnableAcl: true, EnableSymlinkCaching: true,
		ExplicitDataCacheControl: true, DisableSplice: true,
		ExtraCapabilities: gofuse.CAP_HANDLE_KILLPRIV_V2 | gofuse.CAP_ATOMIC_O_TRUNC |
			gofuse.CAP_DIRECT_IO_ALLOW_MMAP | gofuse.CAP_DONT_MASK | gofuse.CAP_EXPORT_SUPPORT,
		DisabledCapabilities: gofuse.CAP_PASSTHROUGH | gofuse.CAP_ALLOW_IDMAP,
		Logger:               slog.NewLogLogger(m.log.Handler(), slog.LevelDebug),
		// A bug must stop the node, not turn into EIO with its locks in an unknown state.
		PanicHandler: func(cause any) gofuse.Status { panic(fmt.Sprint(cause, "\n", string(debug.Stack()))) },
	})
	return func(request, reply []byte) int {
		maskRoot(request)
		n, status := server.HandleRequest([][]byte{request}, [][]byte{reply})
		if !status.Ok() {
			panic(fmt.Sprintf("cannot answer the kernel's request %x", request[:min(len(request), 128)]))
		}
		return n
	}
}

// Ready says that the node has started in full.
func (m *Mount) Ready() { m.ready = true }

// unmount leaves in place a mount that replaced a dead one and then failed to
// start. Programs may still be trying to write there.
func (m *Mount) unmount() error {
	if m.conn.IsReplacement() && !m.ready {
		return nil
	}
	return m.conn.Unmount()
}

// Stop unmounts, ends all requests and closes the files that were open.
// Programs that still use the mount get errors from then on. A node that has
// failed leaves its mount in place, dead, so that nobody writes to the folder
// beneath and takes that for the volume.
func (m *Mount) Stop() error {
	if m.conn == nil {
		return nil
	}
	var err error
	linger := 100 * time.Millisecond
	if m.fsys.client.Err() == nil {
		err = m.unmount()
	} else {
		wait.AtMost(stopPatience, m.fsys.kernel.distrust)
		linger = failureLinger
	}
	select {
	case <-m.done:
	case <-time.After(linger):
		m.fsys.kernel.writeBackAll(stopPatience)
		err = errors.Join(err, m.conn.Abort())
	}
	m.cancel()
	select {
	case <-m.done:
	case <-time.After(stopPatience):
		err = errors.Join(err, fmt.Errorf("%s: requests are still running", m.dir))
	}
	m.fsys.closeAll(stopPatience)
	return errors.Join(err, m.conn.Close())
}
