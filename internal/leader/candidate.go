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
	"github.com/scout-archive/scout/internal/lsm"
	"github.com/scout-archive/scout/internal/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/wire"
)

// ErrNoLeader marks a failure to find a leader that may pass. Try again.
var ErrNoLeader = errors.New("no leader")

// Options describe the node that stands as a candidate.
type Options struct {
	Volume      *volume.Volume
	Coordinator election.Coordinator
	Trust       *tls.Config
	// Listen is the address at which other nodes reach this one.
	Listen  string
	Process process.ID
	// Nonce is the one with which the node joins as a member.
	Nonce uint64
	// NoKill keeps the leader from ending a lost node's process on its own host.
	NoKill bool
	Policy lsm.Policy
	// Peer, if set, answers the questions that the leader passes to this node.
	Peer wire.PeerServer
	Log  *slog.Logger

	takeover bool
}

// A Candidate listens for members, and serves them whenever its node leads.
type Candidate struct {
	options Options
	address string
	server  *grpc.Server
	leading atomic.Pointer[leader]
	pulse   pulse

	mu sync.Mutex // held while a term starts or ends
}

// NewCandidate starts listening.
func NewCandidate(o Options) (*Candidate, error) {
	listener, err := net.Listen("tcp", o.Listen)
	if err != nil {
		return nil, err
	}
	if listener.Addr().(*net.TCPAddr).IP.IsUnspecified() {
		return nil, errors.Join(fmt.Errorf("listen %s: name the address at which other nodes reach this host", o.Listen), listener.Close())
	}
	c := &Candidate{options: o, address: listener.Addr().String(), server: wire.NewServer(o.Trust)}
	wire.RegisterLeaderServer(c.server, service{candidate: c})
	if o.Peer != nil {
		wire.RegisterPeerServer(c.server, o.Peer)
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

func (c *Candidate) current() *leader {
	if l := c.leading.Load(); l != nil && l.ctx.Err() == nil {
		return l
	}
	return nil
}

// Suspect notes that the leader may have stopped. Should this node succeed it,
// the wait for its lease to pass will count from about now.
func (c *Candidate) Suspect() { c.pulse.take(c.options.Volume) }

// Find returns the leader's address. If there is none, this node takes over.
// An error that is not ErrNoLeader means that the node must not use the volume.
func (c *Candidate) Find(ctx context.Context) (string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Leading() {
		return c.address, nil
	}
	if err := c.endTerm(); err != nil {
		return "", err
	}
	address, tenure, err := c.options.Coordinator.Elect(ctx, c.address)
	if err != nil {
		return "", fmt.Errorf("%w: %w", ErrNoLeader, err)
	}
	if tenure == nil {
		return address, nil
	}
	l, err := lead(ctx, c.options, tenure, &c.pulse)
	if err != nil {
		tenure.Resign()
		if errors.Is(err, errDeposed) {
			err = fmt.Errorf("%w: %w", ErrNoLeader, err)
		}
		return "", err
	}
	c.leading.Store(l)
	return c.address, nil
}

// endTerm returns an error if the term ended in a failure of the device.
func (c *Candidate) endTerm() error {
	l := c.leading.Swap(nil)
	if l == nil {
		return nil
	}
	err := l.close()
	if cause := context.Cause(l.ctx); errors.Is(cause, errDeposed) {
		l.Log.Warn("no longer leading", slog.String("cause", cause.Error()))
	} else if !errors.Is(cause, errResigned) {
		return fmt.Errorf("leader: %w", cause)
	}
	return err
}

// Close resigns, if this node leads, and stops listening.
func (c *Candidate) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.server.Stop()
	return c.endTerm()
}
