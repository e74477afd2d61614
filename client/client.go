package client

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
)

// Options say how to join a volume. The zero value suits a volume on one host.
type Options struct {
	// MetaDevice is the volume's metadata device, if it is not where it was when formatted.
	MetaDevice string
	// Etcd elects the leader, and must be the same for all nodes. With no
	// endpoints, the nodes of this host run their own, and must all be one user's.
	Etcd Etcd
	// Listen is the host and port at which other nodes reach this one. The default
	// is a free port on the loopback interface.
	Listen string
	// CacheBytes limits the caches of metadata. The default is 192 MiB.
	CacheBytes int64
	// NoKill keeps this node, as leader, from ending a lost node's process on its own host.
	NoKill bool
	// Log defaults to [slog.Default].
	Log *slog.Logger
	// Stage, if set, makes this node an outside agent; see [Client.ReleaseOutside].
	// It fills all of p from the agent's copy of a file, with zeros for holes.
	//
	// Readers get the bytes only if it returns nil, and they are not checked again,
	// so it should verify them. After an error any other outside agents are asked,
	// and then the reader gets EIO. It is called concurrently, perhaps before Join
	// has returned, and should return once ctx ends.
	Stage func(ctx context.Context, r StageRequest, p []byte) error
}

// Etcd names an etcd cluster and how to log in to it.
type Etcd struct {
	// Endpoints are URLs, such as "https://etcd1:2379".
	Endpoints []string
	// CAFile verifies the servers, and CertFile and KeyFile identify this node. All are PEM.
	CAFile, CertFile, KeyFile string
	// User logs in with the password that PasswordFile holds.
	User, PasswordFile string
}

// A Client is one node of a volume. It is safe for concurrent use.
type Client struct {
	member  *member.Member
	session vfs.Session
	umask   uint32

	// lifetime ends, with fs.ErrClosed, when Close is called.
	lifetime context.Context
	cancel   context.CancelCauseFunc
	// mu keeps calls from being added to once lifetime has ended.
	mu    sync.Mutex
	calls sync.WaitGroup

	yielded atomic.Pointer[time.Time] // when a call last came back from yield
}

// Join makes this process a node of the volume on a block device or an image
// file. ctx bounds only the joining.
func Join(ctx context.Context, device string, o Options) (*Client, error) {
	if o.CacheBytes < 0 {
		return nil, errors.New("the size of the cache cannot be negative")
	}
	c := &Client{umask: processUmask()}
	c.lifetime, c.cancel = context.WithCancelCause(context.Background())
	options := member.Options{
		MetaDevice: o.MetaDevice, Listen: o.Listen, CacheBytes: o.CacheBytes, NoKill: o.NoKill, Log: o.Log,
		Etcd: member.Etcd{
			Endpoints: o.Etcd.Endpoints, CAFile: o.Etcd.CAFile, CertFile: o.Etcd.CertFile, KeyFile: o.Etcd.KeyFile,
			User: o.Etcd.User, PasswordFile: o.Etcd.PasswordFile,
		},
	}
	who := processUser()
	joined := make(chan struct{})
	defer close(joined)
	if o.Stage != nil {
		options.Outside = newOutsideStager(c, joined, o.Stage)
	}
	var err error
	c.member, err = member.Join(ctx, device, options)
	if err != nil {
		c.cancel(fs.ErrClosed)
		return nil, err
	}
	c.session = c.member.Files.Session(who, inode.Batch)
	return c, nil
}

// Close interrupts the calls that are running, commits, and leaves the volume.
// Those calls and all later ones, on its Files too, give [fs.ErrClosed]. If ctx
// ends first, the node stops as if it had crashed.
func (c *Client) Close(ctx context.Context) error {
	c.mu.Lock()
	closed := context.Cause(c.lifetime)
	c.cancel(fs.ErrClosed)
	c.mu.Unlock()
	if closed != nil {
		return closed
	}
	// A call that waits for the node's lease heeds no context.
	stop := context.AfterFunc(ctx, func() { c.member.Node.Fail(context.Cause(ctx)) })
	c.calls.Wait()
	stop()
	return c.member.Close(ctx)
}

// Done is closed once the node has left the volume, or has failed: by being
// expelled, or by an error of its device. All calls fail from then on. Close it, and
// join again.
func (c *Client) Done() <-chan struct{} { return c.member.Done() }

// Err is nil until Done is closed, and then says why. After Close it is [fs.ErrClosed].
func (c *Client) Err() error {
	err := c.member.Err()
	if err != nil && c.lifetime.Err() != nil {
		return fs.ErrClosed
	}
	return err
}

// VolumeID returns the volume's identity. A volume that is recovered from its
// archive has a new one, but keeps its inode numbers.
func (c *Client) VolumeID() string { return c.member.Volume.ID.String() }

// Sync returns once all that has been done through this Client is durable.
func (c *Client) Sync(ctx context.Context) error { return c.do(ctx, c.member.Files.Sync) }

// do runs a call, which Close interrupts and waits for.
func (c *Client) do(ctx context.Context, call func(context.Context) error) error {
	if err := c.beginCall(); err != nil {
		return err
	}
	defer c.calls.Done()
	c.yield()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.lifetime, func() { cancel(fs.ErrClosed) })()
	return publicError(ctx, call(ctx))
}

// yieldInterval is how long calls may keep a core from other goroutines. A shorter one
// costs more in cold caches.
const yieldInterval = 2 * time.Millisecond

// yield lets other goroutines run, if it is time to.
//
// Most calls wait for nothing, so a loop of them keeps its core until Go preempts it, after
// 10 ms or more. With more such loops than cores, the node's messages would wait behind all
// of them at each step, and a lock or a commit would take the better part of a second.
func (c *Client) yield() {
	if last := c.yielded.Load(); last == nil || time.Since(*last) >= yieldInterval {
		runtime.Gosched()
		c.yielded.Store(new(time.Now()))
	}
}

func (c *Client) beginCall() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.lifetime.Err() != nil {
		return fs.ErrClosed
	}
	c.calls.Add(1)
	return nil
}
