package node

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/filelocks"
	"github.com/scout-archive/scout/internal/node/intent"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/rpc/trust"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/pathmon"
	"github.com/scout-archive/scout/leader"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lsm"
)

var (
	// ErrClosed is the cause of a node that has left the volume.
	ErrClosed = errors.New("the node has left the volume")
	// ErrExpelled is the cause of a node that the leader has expelled.
	ErrExpelled = errors.New("this node lost its lease and has been put out of the volume; start it again")
)

const joinTimeout = 30 * time.Second

// Options describe a node. Its owner closes the volume and the coordinator.
type Options struct {
	Volume      *volume.Volume
	Coordinator election.Coordinator
	Listen      string
	// Mount is shown in the list of members.
	Mount string
	// Serve, if set, answers the calls that other nodes make over Link.To.
	Serve rpc.Relay
	// With these, the leader also sends it the calls for an agent of that kind.
	Agent, OutsideAgent bool
	// OnRevoke, if set, is called before locks are given up, to drop what was cached under them.
	OnRevoke func(*Revocation)
	// CacheBytes is shared between the cache of items and that of segment blocks.
	CacheBytes int64
	// Memory is the node's memory tier, which its owner closes; by default, one that is off.
	Memory *memtier.Tier
	// NoKill is passed on to leader.Options.
	NoKill bool
	// Process is the one whose death frees the node's locks and space; by default, this one.
	Process process.ID
	// Policy and SegmentBytes shape the LSM tree; zero values suit the volume.
	Policy       lsm.Policy
	SegmentBytes int
	Log          *slog.Logger
}

// A Node is one member of a volume. It and its parts are safe for concurrent use.
type Node struct {
	Leader    *Link
	Candidate *leader.Candidate // leads if this node is elected
	Commits   *Committer
	Locks     *Locks
	Sharing   *sharing.Table
	Revoker   *Revoker
	OpenRefs  *OpenRefs
	FileLocks *filelocks.Table
	Numbers   *Numbers
	Pool      *pool.Pool
	Data      *datapath.Path
	// Fail ends the node's work as a crash would, so that every operation returns.
	// It frees nothing, and so is safe while they run. Close must follow.
	Fail func(cause error)

	opts  Options
	self  process.ID
	nonce uint64 // tells this node from all others, before it has an id
	trust *tls.Config

	life        *lifetime
	lease       *lease
	path        *pathMonitor
	stream      *stream
	roots       *roots
	tree        *btree.Reader
	store       *lsm.Store
	snapshots   *snapshots
	items       *items
	space       *space
	generations *intent.Generations
	compactor   *compactor
	fencer      *fencer
	mergeInode  MergeFunc

	tasks    sync.WaitGroup // the loops, which run until the node ends
	jobs     jobs
	counters metrics.Counters
}

// Join makes a new member of the volume.
func Join(ctx context.Context, o Options) (*Node, error) {
	n, err := newNode(o)
	if err != nil {
		return nil, err
	}
	n.path.start(n.opts.Volume, &n.tasks)
	n.tasks.Go(func() { n.Fail(n.sessionLoop()) })
	n.tasks.Go(func() { n.Fail(n.Commits.loop()) })
	ctx, cancel := context.WithTimeoutCause(ctx, joinTimeout, errors.New("timed out"))
	defer cancel()
	// This is the first request, so it returns once a leader has taken the node in.
	dead, err := n.fencer.deadMembers(ctx)
	if err != nil {
		if last := n.Leader.lastFailure(); last != nil && n.life.ctx.Err() == nil {
			err = fmt.Errorf("cannot reach the leader: %w (%w)", last, err)
		}
		n.Fail(err)
		_ = n.shutDown() // its error repeats the cause
		return nil, err
	}
	n.tasks.Go(func() { n.Fail(n.leaseLoop()) })
	n.tasks.Go(func() { n.Fail(n.generationLoop()) })
	n.tasks.Go(n.unshareLoop)
	n.tasks.Go(func() { n.fencer.fenceAll(dead) })
	return n, nil
}

func newNode(o Options) (*Node, error) {
	if o.CacheBytes == 0 {
		o.CacheBytes = 192 << 20
	}
	if o.Memory == nil {
		o.Memory = new(memtier.Tier)
	}
	life := newLifetime()
	path := &pathMonitor{life: life, monitor: pathmon.New(), log: o.Log}
	o.Volume = path.watch(o.Volume)
	n := &Node{Fail: life.fail, opts: o, self: o.Process, nonce: rand.Uint64() | 1, life: life, path: path}
	commit, err := o.Volume.LastCommit()
	if err != nil {
		return nil, err
	}
	if o.SegmentBytes == 0 {
		n.opts.SegmentBytes = int(min(max(commit.DeviceBlocks[format.Meta]*blockdev.BlockSize/1024, smallSegment), 4<<20))
	}
	if n.self == (process.ID{}) {
		n.self, err = process.Self()
		if err != nil {
			return nil, err
		}
	}
	n.trust, err = trust.Config(o.Volume.Super.ClusterKey)
	if err != nil {
		return nil, err
	}
	n.Candidate, err = leader.NewCandidate(n.candidateOptions())
	if err != nil {
		return nil, err
	}
	n.assemble()
	return n, nil
}

// assemble makes the node's parts, each from those before it.
func (n *Node) assemble() {
	o, v, life := &n.opts, n.opts.Volume, n.life
	n.jobs.ctx, n.jobs.cancel = context.WithCancel(life.ctx)

	// Every write that the node makes as a member passes the lease.
	n.lease = &lease{life: life}
	meta := leasedDevice{v.Meta, n.lease}
	n.Data = datapath.New(leasedDevice{v.Data, n.lease}, o.Memory, datapath.Options{Separate: v.Split(), Checksums: v.Super.Features.Has(format.FeatureDataChecksums)})
	n.store = lsm.NewStore(meta, v.ID, lsm.Options{CacheBytes: o.CacheBytes / 3, SegmentBytes: o.SegmentBytes})
	n.tree = btree.NewReader(v.Meta, v.ID, 1024)

	n.roots = &roots{readAhead: n.Data.ReadAhead}
	n.Leader = &Link{life: life, path: n.path.monitor, volume: v, roots: n.roots, changed: make(chan struct{})}
	n.fencer = &fencer{life: life, leader: n.Leader, coordinator: o.Coordinator, trust: n.trust, self: n.self, log: o.Log}
	n.snapshots = &snapshots{life: life, leader: n.Leader, roots: n.roots, volume: v, store: n.store}
	n.snapshots.manifests.Tree = n.tree

	n.Pool = new(pool.Pool)
	n.generations = intent.NewGenerations()
	n.space = &space{life: life, leader: n.Leader, roots: n.roots, pool: n.Pool, generations: n.generations}
	n.Numbers = &Numbers{space: n.space}
	segments := segmentSpace{space: n.space, numbers: n.Numbers}
	n.compactor = &compactor{volume: v, meta: meta, store: n.store, segments: segments, snapshots: n.snapshots, log: o.Log}

	n.stream = new(stream)
	n.Sharing = sharing.NewTable(n.Leader.sublock, time.Now, v.Super.Features.Has(format.FeatureSharing))
	n.Locks = &Locks{life: life, sharing: n.Sharing, stream: n.stream, readAhead: n.Data.ReadAhead}
	n.OpenRefs = newOpenRefs(n.stream, n.Leader, n.Locks)
	n.FileLocks = newFileLocks(life, n.stream, n.Leader)

	n.items = newItems(o.CacheBytes*2/3, n.snapshots, life, n.Pool)
	n.Commits = &Committer{
		life: life, lease: n.lease, leader: n.Leader, roots: n.roots, items: n.items, locks: n.Locks,
		data: n.Data, meta: meta, store: n.store, segmentSpace: segments, counters: &n.counters,
		wake: make(chan struct{}, 1), merge: n.merge,
	}
	n.Revoker = &Revoker{
		life: life, notify: o.OnRevoke, locks: n.Locks,
		items: n.items, commits: n.Commits, numbers: n.Numbers,
	}
	// The lock cache calls the Revoker, which calls the cache.
	n.Locks.cache = lock.NewCache(lockEnv{n.stream, n.Revoker, n.OpenRefs, n.Sharing}, maxLockRanges)
	n.Locks.cache.Separate(leaderpb.SpaceInode)
	n.Locks.openRefs = n.OpenRefs
}

func (n *Node) candidateOptions() leader.Options {
	o := leader.Options{
		Volume: n.opts.Volume, Path: n.path.monitor, Coordinator: n.opts.Coordinator, Trust: n.trust, Listen: n.opts.Listen,
		Process: n.self, Nonce: n.nonce, NoKill: n.opts.NoKill, Policy: n.opts.Policy, Log: n.opts.Log,
	}
	if o.Listen == "" {
		o.Listen = "127.0.0.1:0"
	}
	if n.opts.Serve != nil {
		o.Peer = leaderpb.NewPeer(n.opts.Serve)
	}
	return o
}

// ID returns the node's member id.
func (n *Node) ID() format.MemberID { return format.MemberID(n.Leader.member.Load()) }

// Volume returns the volume that the node has joined.
func (n *Node) Volume() *volume.Volume { return n.opts.Volume }

// Counters returns where the node, and the layers above it, count what they do.
func (n *Node) Counters() *metrics.Counters { return &n.counters }

// Uptime returns how long ago the node began to join.
func (n *Node) Uptime() time.Duration { return time.Duration(n.life.now()) }

// Leased reports whether the node is in touch with a leader. If not, its operations wait.
func (n *Node) Leased() bool { return n.lease.left() > 0 }

// PathFailure returns pathmon.ErrHung while the node's path to the device hangs, and otherwise nil.
func (n *Node) PathFailure() error { return context.Cause(n.path.monitor.Answering()) }

// Context ends, with a cause, when the node fails or is closed.
func (n *Node) Context() context.Context { return n.life.ctx }

// Close commits and leaves the volume. No operation may be running. If ctx
// ends first, the node stops as if it had crashed.
func (n *Node) Close(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { n.Fail(fmt.Errorf("could not commit and leave: %w", context.Cause(ctx))) })()
	err := n.Commits.Sync(ctx)
	n.jobs.stop()
	if err == nil {
		err = n.leave()
	}
	n.Fail(ErrClosed)
	stopErr := n.shutDown()
	if err == nil {
		return stopErr
	}
	if errors.Is(context.Cause(n.life.ctx), ErrExpelled) {
		n.fencer.fenceSelf()
	}
	return err
}

// leave takes the node off the list of members.
func (n *Node) leave() error {
	err := n.space.request(&leaderpb.CommitRequest{Leave: true})
	if errors.Is(err, ErrExpelled) {
		// A leader that has committed the request no longer knows this node, and nor
		// does the next. Their refusal can arrive before the reply, or in its place.
		return nil
	}
	return err
}

// Abandon stops the node without committing or leaving, as a crash would.
func (n *Node) Abandon() {
	n.Fail(ErrClosed)
	_ = n.shutDown() // the next leader copes with a claim that was not released
}

// shutDown returns only once none of the node's I/O is in flight. So a node that
// then says that it is off, or exits, leaves no write queued in its host.
func (n *Node) shutDown() error {
	defer n.path.stop()
	n.tasks.Wait()
	n.jobs.stop()
	_, _ = n.Data.WriteBack.Drain() // waits out writes in flight; any others are refused
	n.lease.awaitWrites()
	n.store.Close()
	return n.Candidate.Close()
}
