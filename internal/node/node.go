// Package node is one member of a volume: its session with the leader, its
// locks, its cache of items, its open transaction and its pools of space.
//
// Work is done in short operations (Do). An operation takes locks as it goes,
// keeps its writes to itself, and at its end adds them all to the node's open
// transaction, or none. A commit takes the whole transaction and needs no lock,
// so giving up a lock never waits for another one.
//
// While there is no leader, or the lease has run out, operations wait. Once the
// node has been put out, or a write to its device has failed, they all fail.
package node

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/node/datapath/readahead"
	"github.com/scout-archive/scout/internal/node/datapath/writeback"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/rpc/trust"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/leader"
	"github.com/scout-archive/scout/lsm"
)

var (
	// ErrClosed is the cause of a node that has left the volume.
	ErrClosed = errors.New("the node has left the volume")
	// ErrExpelled is the cause of a node that the leader has put out.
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
	// Answer, if set, serves what other nodes Ask. With Agent it also gets the questions for an agent.
	Answer func(ctx context.Context, q Question, send func([]byte) error) error
	Agent  bool
	// OnLoss is called before locks are given up, to drop what was cached under them.
	OnLoss func(*Loss)
	// CacheBytes is shared between the cache of items and that of segment blocks.
	CacheBytes int64
	// Memory is the node's memory tier, which its owner closes; by default, one that is off.
	Memory *memtier.Tier
	NoKill bool
	// Process is the one whose death frees the node's locks and space; by default, this one.
	Process process.ID
	// Policy and SegmentBytes shape the LSM tree; zero values suit the volume.
	Policy       lsm.Policy
	SegmentBytes int
	Log          *slog.Logger
}

// A Node is safe for concurrent use.
type Node struct {
	opts      Options
	self      process.ID
	nonce     uint64
	id        atomic.Uint64
	trust     *tls.Config
	candidate *leader.Candidate
	started   time.Time

	path        *blockdev.Monitor
	stopMonitor func()

	ctx   context.Context
	fail  context.CancelCauseFunc
	tasks sync.WaitGroup

	link  linkState
	lease atomic.Int64 // when it ends, by readLeaseClock
	// leaseAhead is how far that clock was ahead of now when last read, or a little more.
	leaseAhead atomic.Int64
	writes     writeGate
	clock      atomic.Uint64
	root       atomic.Pointer[root]

	tree      *btree.Reader
	manifests volume.ManifestReader
	meta      blockdev.Device // writes wait for the lease
	store     *lsm.Store
	data      *writeback.Buffer
	nearby    *readahead.Reader

	locks lockState
	pools pools
	jobs  jobs
	draft draft // the commit loop's

	generations generations

	mu        sync.Mutex // guards cache, open and frozen
	cache     cache
	open      *txn
	frozen    *txn // being committed, or nil
	commitNow chan struct{}
	crowd     crowd // the commit loop's own

	counters metrics.Counters
}

// Join makes a new member of the volume.
func Join(ctx context.Context, o Options) (*Node, error) {
	n, err := newNode(o)
	if err != nil {
		return nil, err
	}
	n.watchPath()
	n.tasks.Go(func() { n.fail(n.attendLoop()) })
	n.tasks.Go(func() { n.fail(n.commitLoop()) })
	ctx, cancel := context.WithTimeoutCause(ctx, joinTimeout, errors.New("timed out"))
	defer cancel()
	dead, err := n.deadNeighbours(ctx)
	if err != nil {
		if last := n.link.lastFailure(); last != nil && n.ctx.Err() == nil {
			err = fmt.Errorf("cannot reach the leader: %w (%w)", last, err)
		}
		n.fail(err)
		_ = n.shutDown() // its error repeats the cause
		return nil, err
	}
	n.tasks.Go(func() { n.fail(n.leaseLoop()) })
	n.tasks.Go(func() { n.fail(n.generationLoop()) })
	n.tasks.Go(func() { n.vouchFor(dead) })
	return n, nil
}

func newNode(o Options) (*Node, error) {
	if o.CacheBytes == 0 {
		o.CacheBytes = 192 << 20
	}
	if o.Memory == nil {
		o.Memory = new(memtier.Tier)
	}
	path := blockdev.NewMonitor()
	o.Volume = monitored(o.Volume, path)
	n := &Node{opts: o, path: path, nonce: rand.Uint64() | 1, started: time.Now(), commitNow: make(chan struct{}, 1)}
	commit, err := o.Volume.LastCommit()
	if err != nil {
		return nil, err
	}
	n.self = o.Process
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
	n.candidate, err = leader.NewCandidate(n.candidateOptions())
	if err != nil {
		return nil, err
	}
	n.ctx, n.fail = context.WithCancelCause(context.Background())
	n.jobs.ctx, n.jobs.cancel = context.WithCancel(n.ctx)
	n.link.changed = make(chan struct{})
	n.tree = btree.NewReader(o.Volume.Meta, o.Volume.ID, 1024)
	n.manifests.Tree = n.tree
	n.meta = leased{o.Volume.Meta, n}
	n.data = writeback.New(leased{o.Volume.Data, n})
	n.nearby = readahead.New(n.data)
	if o.SegmentBytes == 0 {
		o.SegmentBytes = int(min(max(commit.DeviceBlocks[format.Meta]*blockdev.BlockSize/1024, smallSegment), 4<<20))
	}
	n.store = lsm.NewStore(n.meta, o.Volume.ID, lsm.Options{CacheBytes: o.CacheBytes / 3, SegmentBytes: o.SegmentBytes})
	n.cache.init(o.CacheBytes * 2 / 3)
	n.locks.init(n)
	n.generations.current, n.generations.oldest = 1, 1
	n.open = newTxn(1)
	return n, nil
}

func (n *Node) candidateOptions() leader.Options {
	o := leader.Options{
		Volume: n.opts.Volume, Path: n.path, Coordinator: n.opts.Coordinator, Trust: n.trust, Listen: n.opts.Listen,
		Process: n.self, Nonce: n.nonce, NoKill: n.opts.NoKill, Policy: n.opts.Policy, Log: n.opts.Log,
	}
	if o.Listen == "" {
		o.Listen = "127.0.0.1:0"
	}
	if n.opts.Answer != nil {
		o.Peer = peer{answer: n.opts.Answer}
	}
	return o
}

// ID returns the node's member id.
func (n *Node) ID() format.MemberID { return format.MemberID(n.id.Load()) }

// Volume returns the volume that the node has joined.
func (n *Node) Volume() *volume.Volume { return n.opts.Volume }

// Memory returns the node's memory tier.
func (n *Node) Memory() *memtier.Tier { return n.opts.Memory }

// Leading reports whether this node is the leader.
func (n *Node) Leading() bool { return n.candidate.Leading() }

// Counters returns where the node, and the layers above it, count what they do.
func (n *Node) Counters() *metrics.Counters { return &n.counters }

// Uptime returns how long ago the node began to join.
func (n *Node) Uptime() time.Duration { return time.Duration(n.now()) }

// Leased reports whether the node is in touch with a leader. If not, its operations wait.
func (n *Node) Leased() bool { return n.leaseLeft() > 0 }

// Context ends, with a cause, when the node fails or is closed.
func (n *Node) Context() context.Context { return n.ctx }

// Close commits and leaves the volume. No operation may be running. If ctx
// ends first, the node stops as if it had crashed.
func (n *Node) Close(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { n.fail(fmt.Errorf("could not commit and leave: %w", context.Cause(ctx))) })()
	err := n.Sync(ctx)
	n.jobs.stop()
	if err == nil {
		// A leader that has heard us leave puts us out, and so does the next.
		if err = n.request(&wire.CommitRequest{Leave: true}); errors.Is(err, ErrExpelled) {
			err = nil
		}
	}
	n.fail(ErrClosed)
	stopErr := n.shutDown()
	if err == nil {
		return stopErr
	}
	if errors.Is(context.Cause(n.ctx), ErrExpelled) {
		n.lastWord()
	}
	return err
}

// Fail ends the node's work as a crash would, so that every operation returns.
// It frees nothing, and so is safe while they run. Close must follow.
func (n *Node) Fail(cause error) { n.fail(cause) }

// Abandon stops the node without committing or leaving, as a crash would.
func (n *Node) Abandon() {
	n.fail(ErrClosed)
	_ = n.shutDown() // the next leader copes with a claim that was not released
}

// shutDown returns only once none of the node's I/O is in flight. So a node that
// then says that it is off, or exits, leaves no write queued in its host.
func (n *Node) shutDown() error {
	defer n.stopMonitor()
	n.tasks.Wait()
	n.jobs.stop()
	_, _ = n.data.Drain() // waits out writes in flight; any others are refused
	n.writes.drain()
	n.store.Close()
	return n.candidate.Close()
}

// wait blocks until ready is closed, ctx ends or the node fails.
func (n *Node) wait(ctx context.Context, ready <-chan struct{}) error {
	select {
	case <-ready:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-n.ctx.Done():
		return context.Cause(n.ctx)
	}
}

func (n *Node) sleep(ctx context.Context, d time.Duration) error {
	over := make(chan struct{})
	defer time.AfterFunc(d, func() { close(over) }).Stop()
	return n.wait(ctx, over)
}

func (n *Node) now() int64 { return int64(time.Since(n.started)) }
