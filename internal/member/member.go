// Package member joins a volume, and puts together the parts of one node. It has no
// logic of its own: a program takes from a Member the parts that it uses.
//
// A member reads and writes the shared device itself, caches under locks, and may
// become the leader. While the volume has no leader, calls on its parts wait. Once
// Done is closed, they all fail.
package member

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/node/jobboard"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/sys/headroom"
	"github.com/scout-archive/scout/internal/volume"
)

// A Member is one node of a volume.
type Member struct {
	Volume      *volume.Volume
	Coordinator election.Coordinator
	// Node is the locks, the item cache and the open transaction.
	Node *node.Node
	// Cluster is the other members, and the volume's space.
	Cluster *cluster.View
	// Files is the file system. Each use of it goes through an fs.Session.
	Files *fs.FS
	// Inodes runs the operations of both Files and Catalog.
	Inodes *inode.Store
	// Catalog is the archive's records.
	Catalog *catalog.Catalog
	// Agents asks the agents to move file data.
	Agents *recall.Agents

	memory *memtier.Tier
	// services is what the parts answer to other nodes.
	services rpc.Mux
	// joined is closed once all the parts are set, and their services registered.
	joined chan struct{}
}

// Join makes this process a node of the volume on a device. ctx bounds only the joining.
func Join(ctx context.Context, device string, o Options) (*Member, error) {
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
	m, err := JoinVolume(ctx, v, coordinator, o)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", device, err)
	}
	return m, nil
}

// JoinVolume is Join for a volume and a coordinator that are open, such as ones
// in memory. It takes both over, and closes them if it fails.
func JoinVolume(ctx context.Context, v *volume.Volume, coordinator election.Coordinator, o Options) (_ *Member, err error) {
	o.Log = cmp.Or(o.Log, slog.Default())
	m := &Member{Volume: v, Coordinator: coordinator, joined: make(chan struct{})}
	m.memory, err = memtier.New(o.MemoryBytes, headroom.New("/").Read)
	if err != nil {
		return nil, errors.Join(err, coordinator.Close(), v.Close())
	}
	m.Node, err = node.Join(ctx, node.Options{
		Volume: v, Coordinator: coordinator, Listen: o.Listen, Mount: o.Mount, Memory: m.memory,
		CacheBytes: o.CacheBytes, NoKill: o.NoKill,
		Serve: m.serve, Agent: o.Agent != nil, OutsideAgent: o.Outside != nil, OnRevoke: o.OnRevoke, Log: o.Log,
	})
	if err != nil {
		return nil, errors.Join(err, coordinator.Close(), v.Close(), m.memory.Close())
	}
	m.Cluster = cluster.NewView(m.Node, coordinator)
	m.Inodes = inode.NewStore(m.Node, o.Log)
	m.Inodes.Clock = cmp.Or(o.Clock, m.Inodes.Clock)
	m.Catalog = catalog.New(m.Inodes)
	m.Agents = recall.New(m.Inodes, m.Cluster)
	m.Files = fs.New(m.Inodes, m.Agents)
	m.register(o)
	close(m.joined)
	go m.Cluster.WatchAlarms(o.Log)
	if err := m.Catalog.Objects.CheckFinished(ctx); err != nil {
		return nil, errors.Join(err, m.Close(ctx))
	}
	if err := m.Catalog.History.Begin(ctx); err != nil {
		o.Log.Warn("could not begin the history; the next node to join will", slog.String("error", err.Error()))
	}
	return m, nil
}

func (m *Member) register(o Options) {
	m.Cluster.Register(&m.services)
	jobboard.Register(&m.services, m.Node, m.Cluster)
	m.Inodes.Register(&m.services)
	m.Agents.Register(&m.services)
	if o.Agent != nil {
		o.Agent.Register(&m.services)
	}
	if o.Outside != nil {
		recall.RegisterOutside(&m.services, m.Node, o.Outside)
	}
}

// serve holds the calls of other nodes, which can come as soon as the leader has admitted this one, until the parts exist.
func (m *Member) serve(ctx context.Context, method string, request []byte, send func([]byte) error) error {
	select {
	case <-m.joined:
		return m.services.Serve(ctx, method, request, send)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close commits and leaves the volume. No other call may be running. If ctx
// ends first, the node stops as if it had crashed.
func (m *Member) Close(ctx context.Context) error {
	m.Files.Close()
	return errors.Join(m.Node.Close(ctx), m.Coordinator.Close(), m.Volume.Close(), m.memory.Close())
}

// Done is closed when the node has failed or been closed.
func (m *Member) Done() <-chan struct{} { return m.Node.Context().Done() }

// Err says why Done is closed, and is nil before that.
func (m *Member) Err() error { return context.Cause(m.Node.Context()) }
