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
	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
)

const (
	readAheadKiB = 4096
	stopTimeout  = 5 * time.Second
	// failureLinger is how long a failed node answers EIO before it ends the connection.
	failureLinger = 500 * time.Millisecond
)

// Options say how to mount.
type Options struct {
	// Source is what the mount table shows as the device.
	Source string
	// Options are the words of -o.
	Options []string
	// MaxInodes is how many inodes the kernel may keep, unless more are in use. Zero means kernelcache.DefaultMaxInodes.
	MaxInodes int
	Log       *slog.Logger
}

// Parts are the parts of a node that a mount uses.
type Parts struct {
	// Files makes the sessions for all file operations.
	Files *fs.FS
	// Inodes tells the mount when a file has grown, and when reserved space is needed.
	Inodes *inode.Store
	// Node gives commits, file locks, counters, and the space for write-back.
	Node *node.Node
	// Cluster gives the volume's free space.
	Cluster *cluster.View
}

// A Mount is one mount point of one node.
type Mount struct {
	// Cache is the record of the kernel's caches. The node must be joined with its
	// Invalidator.Revoke as the handler of revocations.
	Cache *kernelcache.Cache
	// Conn is the connection to the kernel. It is nil until Start, and only Stop may end it.
	Conn *fusedev.Conn

	dir     string
	options fusedev.Options
	log     *slog.Logger
	fsys    *fileSystem
	done    chan struct{}
	// ctx ends when the mount stops.
	ctx    context.Context
	cancel context.CancelFunc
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
	m.ctx, m.cancel = context.WithCancel(context.Background())
	m.Cache = kernelcache.New(m.ctx, cmp.Or(o.MaxInodes, kernelcache.DefaultMaxInodes), o.Log)
	return m, nil
}

// Dir returns the mount point: absolute, with symlinks resolved.
func (m *Mount) Dir() string { return m.dir }

// Done is closed once the kernel has ended the connection, as after umount.
func (m *Mount) Done() <-chan struct{} { return m.done }

// Start mounts, and returns once requests are being served.
func (m *Mount) Start(p Parts) (err error) {
	m.fsys = newFileSystem(m.ctx, p, m.Cache, m.log)
	handle := m.newHandler()
	m.Conn, err = fusedev.Mount(m.dir, m.options, handle)
	if err != nil {
		return err
	}
	if err := m.Conn.NoSync(); err != nil {
		m.log.Warn("sync and syncfs will not reach this mount; use fsync or scoutctl sync, and mount with -o nosyncfs to silence this",
			slog.String("error", err.Error()))
	}
	if _, err := m.Conn.Rings(); err != nil {
		m.log.Warn("the kernel offers FUSE over io_uring, but this process cannot use it; mount with -o nouring to silence this",
			slog.String("error", err.Error()))
	}
	if hidden := m.Conn.Hidden(); len(hidden) > 0 {
		m.log.Error("the folder beneath the mount holds files, which may have been written while the dead mount was replaced; unmount, and move them into the volume",
			slog.String("folder", m.dir), slog.Any("names", hidden))
	}
	m.Cache.Connect(m.Conn, m.fsys.sessions.own(), p.Node)
	p.Inodes.SetKernel(nodeEvents{m.Cache})
	if err := m.Conn.SetReadAhead(readAheadKiB); err != nil {
		m.log.Debug("read-ahead stays at the kernel's default", slog.String("error", err.Error()))
	}
	go func() {
		defer close(m.done)
		if err := m.Conn.Serve(handle, p.Node.Counters(), m.cancel); err != nil {
			m.log.Error("no longer serving the mount", slog.String("error", err.Error()))
		}
	}()
	return nil
}

func (m *Mount) newHandler() fusedev.Handler {
	server := gofuse.NewProtocolServer(unmasked{withTempIDs{m.fsys}}, &gofuse.MountOptions{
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
	if m.Conn.IsReplacement() && !m.ready {
		return nil
	}
	return m.Conn.Unmount()
}

// Stop unmounts, ends all requests and closes the files that were open.
// Programs that still use the mount get errors from then on. A node that has
// failed leaves its mount in place, dead, so that nobody writes to the folder
// beneath and takes that for the volume.
func (m *Mount) Stop() error {
	if m.Conn == nil {
		return nil
	}
	var err error
	linger := 100 * time.Millisecond
	if m.fsys.nodeCtx.Err() == nil {
		err = m.unmount()
	} else {
		wait.AtMost(stopTimeout, m.Cache.Invalidator.InvalidateAll)
		linger = failureLinger
	}
	select {
	case <-m.done:
	case <-time.After(linger):
		m.writeBackMappings()
		err = errors.Join(err, m.Conn.Abort())
	}
	m.cancel()
	select {
	case <-m.done:
	case <-time.After(stopTimeout):
		err = errors.Join(err, fmt.Errorf("%s: requests are still running", m.dir))
	}
	m.fsys.files.releaseAll(stopTimeout)
	return errors.Join(err, m.Conn.Close())
}

// writeBackMappings comes before a connection that is still in use is ended.
func (m *Mount) writeBackMappings() {
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	if err := m.Cache.Mappings.WriteBackAll(ctx); err != nil {
		m.log.Warn("some stores through mappings were not written back in time", slog.String("dir", m.dir))
	}
}
