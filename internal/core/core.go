// Package core joins a Scout volume as a node, and uses it without a mount.
// The mount, the archive agent and the public API are built on it.
//
// A Client is a full member of the cluster: it reads and writes the shared
// device itself, caches under locks, and may become the leader. Once a call has
// returned on one node, every later call on any node sees its effect. Changes
// are durable after Sync, or within about a second.
//
// Whoever can open the device is trusted, so calls check no permissions but the
// sticky bit and those of namespaces; see Purpose. A program that acts for others
// checks with Access first.
//
// Expected failures are a syscall.Errno, such as ENOENT; an inode that no longer
// exists gives ESTALE. While the volume has no leader, calls wait. Once Done is
// closed, they all fail.
package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/sys/headroom"
	"github.com/scout-archive/scout/internal/volume"
)

// Options say how to join a volume. The zero value suits a volume on one host.
type Options struct {
	// MetaDevice is the volume's metadata device, if it is not where mkfs found it.
	MetaDevice string
	// Etcd elects the leader. With no endpoints, the nodes of this host run their own.
	Etcd Etcd
	// Listen is the address at which other nodes reach this one. The default is
	// a free port on the loopback interface.
	Listen string
	// Mount is shown for this node in Status.
	Mount string
	// CacheBytes limits the caches of metadata. The default is 192 MiB.
	CacheBytes int64
	// MemoryBytes limits the memory tier, which holds file data that is read often
	// or has been loaded. It is outside Go's heap, and shrinks when the host or a
	// cgroup of the process runs short. With 0 there is none.
	MemoryBytes int64
	// NoKill keeps this node, as leader, from ending a lost node's process on its own host.
	NoKill bool
	// Agent, if set, makes this node an archive agent.
	Agent Agent
	// Outside, if set, makes this node an outside agent.
	Outside OutsideAgent
	// OnLoss, if set, is called before the node gives up locks, so that its owner
	// can drop what it has cached. It must not wait for calls that are waiting
	// for locks, other than writes with WriteBack.
	OnLoss func(*Loss)
	// Log defaults to slog.Default.
	Log *slog.Logger
}

// Etcd names an etcd cluster and how to log in to it.
type Etcd struct {
	Endpoints                 []string
	CAFile, CertFile, KeyFile string
	User, PasswordFile        string
}

// A Client is one node of a volume. It is safe for concurrent use.
type Client struct {
	volume      *volume.Volume
	coordinator election.Coordinator
	memory      *memtier.Tier
	node        *node.Node
	fs          *posix.FS
	agent       Agent
	outside     OutsideAgent
	joined      chan struct{} // closed once all of the above are set
	// lastOutside is the low bits of the id of the outside agent that last answered.
	lastOutside atomic.Uint32
}

// Join makes this process a node of the volume on a device. ctx bounds only the joining.
func Join(ctx context.Context, device string, o Options) (*Client, error) {
	o.Log = cmp.Or(o.Log, slog.Default())
	v, err := volume.Open(device, volume.Options{MetaPath: o.MetaDevice})
	if err != nil {
		return nil, err
	}
	coordinator, err := election.Open(ctx, election.Options{
		Volume: v.ID.String(), Endpoints: o.Etcd.Endpoints, Log: o.Log,
		CAFile: o.Etcd.CAFile, CertFile: o.Etcd.CertFile, KeyFile: o.Etcd.KeyFile,
		User: o.Etcd.User, PasswordFile: o.Etcd.PasswordFile,
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", device, err), v.Close())
	}
	c, err := JoinVolume(ctx, v, coordinator, o)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", device, err)
	}
	return c, nil
}

// JoinVolume is Join for a volume and a coordinator that are open, such as ones
// in memory. It takes both over, and closes them if it fails.
func JoinVolume(ctx context.Context, v *volume.Volume, coordinator election.Coordinator, o Options) (_ *Client, err error) {
	o.Log = cmp.Or(o.Log, slog.Default())
	c := &Client{volume: v, coordinator: coordinator, agent: o.Agent, outside: o.Outside, joined: make(chan struct{})}
	c.memory, err = memtier.New(o.MemoryBytes, headroom.New("/").Read)
	if err != nil {
		return nil, errors.Join(err, coordinator.Close(), v.Close())
	}
	c.node, err = node.Join(ctx, node.Options{
		Volume: v, Coordinator: coordinator, Listen: o.Listen, Mount: o.Mount, Memory: c.memory,
		CacheBytes: o.CacheBytes, NoKill: o.NoKill, Answer: c.dispatch, Agent: o.Agent != nil, OnLoss: o.OnLoss, Log: o.Log,
	})
	if err != nil {
		return nil, errors.Join(err, coordinator.Close(), v.Close(), c.memory.Close())
	}
	c.fs = posix.New(c.node, posix.Options{Stage: c.awaitStage, MakeRoom: c.awaitRoom, Log: o.Log})
	close(c.joined)
	go c.watchAlarms(o.Log)
	if err := c.fs.CheckFinished(ctx); err != nil {
		return nil, errors.Join(err, c.Close(ctx))
	}
	return c, nil
}

// Close commits and leaves the volume. No other call may be running. If ctx
// ends first, the node stops as if it had crashed.
func (c *Client) Close(ctx context.Context) error {
	c.fs.Close()
	return errors.Join(c.node.Close(ctx), c.coordinator.Close(), c.volume.Close(), c.memory.Close())
}

// Fail makes every call that waits, and every later one, return cause. Close must follow.
func (c *Client) Fail(cause error) { c.node.Fail(cause) }

// Done is closed when the node has failed or been closed.
func (c *Client) Done() <-chan struct{} { return c.node.Context().Done() }

// Err says why Done is closed, and is nil before that.
func (c *Client) Err() error { return context.Cause(c.node.Context()) }

// VolumeID returns the volume's identity.
func (c *Client) VolumeID() VolumeID { return c.volume.ID }

// Sync returns once all that has been done through this client is durable.
func (c *Client) Sync(ctx context.Context) error { return c.node.Sync(ctx) }

// SyncAll is Sync for every node of the volume.
func (c *Client) SyncAll(ctx context.Context) error { return c.node.SyncAll(ctx) }

// Config returns the text of the volume's configuration; none if it has never been set.
func (c *Client) Config(ctx context.Context) ([]byte, error) { return c.fs.Config(ctx) }
