package leader

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/pathmon"
	"github.com/scout-archive/scout/leader/internal/heartbeat"
	"github.com/scout-archive/scout/lsm"
)

// ErrNoLeader marks a temporary failure to find a leader. The caller should try again.
var ErrNoLeader = errors.New("no leader")

// Options describe the node that stands as a candidate.
type Options struct {
	// Volume and Coordinator are the caller's to close, after the candidate.
	Volume      *volume.Volume
	Coordinator election.Coordinator
	// Trust secures the connections to and from other nodes.
	Trust *tls.Config
	// Path, if set, sees all I/O on Volume. While it reports a hang, the node does not lead.
	Path *pathmon.Monitor
	// Listen is the address at which other nodes reach this one.
	Listen string
	// Process is recorded in the node's claims, so that a successor can tell when it has exited.
	Process process.ID
	// Nonce is the one with which the node joins as a member.
	Nonce uint64
	// NoKill keeps the leader from ending a lost node's process on its own host.
	NoKill bool
	// Policy says when segments are compacted.
	Policy lsm.Policy
	// Peer, if set, answers the questions that the leader passes to this node.
	Peer leaderpb.PeerServer
	// Log must not be nil.
	Log *slog.Logger
}

// A Candidate listens for members, and serves them whenever its node leads.
type Candidate struct {
	options    Options
	address    string
	server     *grpc.Server
	leading    atomic.Pointer[term]
	heartbeats heartbeat.Watcher

	mu sync.Mutex // held while a term starts or ends
	// ending gives the outcome of the last term, and is nil once that has been
	// taken. No new term begins before then, so a node never has two terms with
	// I/O in flight.
	ending <-chan error
}

// NewCandidate starts listening. The node does not try to lead until Find is called.
func NewCandidate(o Options) (*Candidate, error) {
	listener, err := net.Listen("tcp", o.Listen)
	if err != nil {
		return nil, err
	}
	if listener.Addr().(*net.TCPAddr).IP.IsUnspecified() {
		return nil, errors.Join(fmt.Errorf("listen %s: name the address at which other nodes reach this host", o.Listen), listener.Close())
	}
	if o.Path == nil {
		o.Path = pathmon.New()
	}
	c := &Candidate{options: o, address: listener.Addr().String(), server: leaderpb.NewServer(o.Trust)}
	leaderpb.RegisterLeaderServer(c.server, service{candidate: c})
	if o.Peer != nil {
		leaderpb.RegisterPeerServer(c.server, o.Peer)
	}
	go func() {
		if err := c.server.Serve(listener); err != nil && !errors.Is(err, grpc.ErrServerStopped) {
			o.Log.Error("no longer listening for other nodes", slog.String("error", err.Error()))
		}
	}()
	return c, nil
}

// Address returns where the candidate listens.
func (c *Candidate) Address() string { return c.address }

// Leading reports whether this node is the leader, as far as it knows.
func (c *Candidate) Leading() bool { return c.current() != nil }

func (c *Candidate) current() *term {
	if t := c.leading.Load(); t != nil && t.life.ctx.Err() == nil {
		return t
	}
	return nil
}

// WatchHeartbeats notes that the leader may have stopped. Should this node succeed it,
// the wait for its lease to pass will count from about now. It does not wait for the device.
func (c *Candidate) WatchHeartbeats() { c.heartbeats.ReadInBackground(c.options.Volume) }

// Find returns the leader's address. If there is none, this node takes over,
// unless its path to the device hangs. An error that is not ErrNoLeader means
// that the node must not use the volume.
func (c *Candidate) Find(ctx context.Context) (string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Leading() {
		return c.address, nil
	}
	c.endTerm()
	answering := c.options.Path.Answering()
	if err := c.awaitEnd(answering.Done()); err != nil {
		return "", err
	}
	if answering.Err() != nil {
		// If this node won the election, it could not write its claim, and would
		// keep the healthy nodes from leading.
		return c.findOther(ctx)
	}
	address, leadership, err := c.options.Coordinator.Elect(ctx, c.address)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNoLeader, err)
	}
	if leadership == nil {
		return address, nil
	}
	t, err := c.beginTerm(ctx, answering, leadership)
	if err != nil {
		leadership.Resign()
		if isTemporary(err) {
			err = fmt.Errorf("%w: %w", ErrNoLeader, err)
		}
		return "", err
	}
	c.leading.Store(t)
	return c.address, nil
}

// findOther is Find for a node that must not lead.
func (c *Candidate) findOther(ctx context.Context) (string, error) {
	address, err := c.options.Coordinator.Leader(ctx)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNoLeader, err)
	}
	return address, nil
}

// isTemporary reports whether a term ended, or did not begin, for a cause that leaves its node fit to go on.
func isTemporary(cause error) bool {
	return errors.Is(cause, errDeposed) || errors.Is(cause, pathmon.ErrHung)
}

// beginTerm takes over the volume, but stops waiting for that if the path hangs.
// The attempt then goes on when the path returns, and any term that it begins ends at once.
func (c *Candidate) beginTerm(ctx, answering context.Context, leadership election.Leadership) (*term, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var t *term
	begun := make(chan error, 1)
	go func() {
		var err error
		t, err = startTerm(ctx, answering, c.options, leadership, &c.heartbeats)
		begun <- err
	}()
	select {
	case err := <-begun:
		return t, err
	case <-answering.Done():
	}
	c.endInBackground(func() error {
		if err := <-begun; err != nil {
			c.options.Log.Debug("did not take over", slog.String("cause", err.Error()))
			return nil
		}
		return t.close()
	})
	return nil, context.Cause(answering)
}

// endTerm begins to end this node's term, if it has one.
func (c *Candidate) endTerm() {
	t := c.leading.Swap(nil)
	if t == nil {
		return
	}
	c.endInBackground(func() error {
		err := t.close()
		cause := context.Cause(t.life.ctx)
		if errors.Is(cause, errDeposed) {
			t.log.Warn("no longer leading", slog.String("cause", cause.Error()))
		}
		if !isTemporary(cause) && !errors.Is(cause, errResigned) {
			return fmt.Errorf("leader: %w", cause)
		}
		return err
	})
}

// endInBackground runs the end of a term, which lasts as long as the term has I/O in flight.
func (c *Candidate) endInBackground(end func() error) {
	ended := make(chan error, 1)
	c.ending = ended
	go func() { ended <- end() }()
}

// awaitEnd waits for the last term to end, or for giveUp to be closed. It
// returns an error if the term ended in a failure of the device.
func (c *Candidate) awaitEnd(giveUp <-chan struct{}) error {
	if c.ending == nil {
		return nil
	}
	select {
	case err := <-c.ending:
		c.ending = nil
		return err
	case <-giveUp:
		return nil
	}
}

// Close resigns, if this node leads, and stops listening. It returns only once
// none of its I/O is in flight, however long the device takes.
func (c *Candidate) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.server.Stop()
	c.endTerm()
	err := c.awaitEnd(nil)
	c.heartbeats.Close()
	return err
}
