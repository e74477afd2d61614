// Package election chooses which node tries to lead a volume, and tells the others its
// address. It also hands out work leases, by which nodes avoid repeating each other's work.
//
// Nothing here keeps data safe: that is done by the leaders' claims on the device. Two
// nodes may briefly both hold the leadership, as when etcd loses its data, and that costs
// only time. So the package aims at being available. A leader keeps its leadership through
// any outage of etcd unless another node has taken the key, and a key whose holder is
// known to be dead is taken without waiting for its lease. While etcd is away, calls fail
// within seconds and may be repeated.
//
// etcd is either the site's own cluster (external.go), or is embedded: run by one of the
// volume's nodes for the others on its host (embedded.go). Both are reached by the small
// client in cluster.go. [Local] does without etcd, for the nodes of one process.
//
// A volume has these keys, under /scout/VOLUME/:
//
//	leader          the leader's address and process, under an etcd lease
//	reserved/NAME   a reservation, with no lease
//	claims/NAME     a work lease, under one etcd lease for each node
package election

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"
)

// Coordinator is one node's connection to whatever runs a volume's elections.
// It is safe for concurrent use.
type Coordinator interface {
	// ID names who coordinates, in under 128 readable bytes: this host and user,
	// or an etcd cluster. It outlasts reboots and the loss of etcd's data.
	ID() string

	// Elect makes one attempt, of at most about a second. If nobody leads, the
	// caller now does, at addr, and won is its leadership. Otherwise won is nil.
	Elect(ctx context.Context, addr string) (leaderAddr string, won Leadership, err error)

	// Leader returns the address of whoever leads, or an error if nobody does. It is
	// Elect for a node that must not win.
	Leader(ctx context.Context) (addr string, err error)

	// Reserve records owner under name, and reports whether it is there now. If
	// another owner is, replace (which may be nil) says whether to displace it;
	// of several who try at once, one wins. A reservation has no lease, but is
	// lost with etcd's data, as whenever an embedded etcd changes hands.
	Reserve(ctx context.Context, name string, owner []byte, replace func(old []byte) bool) (bool, error)

	// AcquireWorkLease marks some work as this node's, until release is called or the
	// node has been silent for about two seconds. It returns ErrWorkLeased if the work
	// is another node's, and any other error after about a second. Two nodes may hold
	// the same work lease after an outage of etcd. release may be called more than once.
	AcquireWorkLease(ctx context.Context, name string) (release func(), err error)

	// Alarms returns those that are raised. It takes at most about a second.
	Alarms(ctx context.Context) ([]Alarm, error)

	// Close resigns the leadership, releases all work leases and disconnects.
	Close() error
}

// Leadership is the right to try to lead.
type Leadership interface {
	// Valid reports whether the lease is certain to be running, counting from
	// when its last renewal was sent. It can turn false and then true again.
	Valid() bool

	// Lost is closed when the leadership is over for good: another node holds the
	// key, or this one has resigned. A key that merely vanished is taken again.
	Lost() <-chan struct{}

	// Resign lets another node lead at once. It may be called more than once.
	Resign()
}

// Options says which etcd to use, and for what volume.
type Options struct {
	// Volume is the volume's id in hex. Keys lie under /scout/Volume/.
	Volume string
	// Endpoints are the client URLs of etcd's members. None means embedded.
	Endpoints []string
	// These secure the connection to Endpoints. Any of the first three turns TLS on.
	CAFile, CertFile, KeyFile, User, PasswordFile string
	// stateDir is where the embedded etcd keeps a folder for each volume. The
	// default is $SCOUT_STATE_DIR, or else a place private to the user. Only tests set it.
	stateDir string
	// ttl is how long a silent leader keeps its key. Only tests set it.
	ttl time.Duration
	// Log gets a line when something is amiss. The default discards them.
	Log *slog.Logger
}

const defaultTTL = 2 * time.Second

// ErrWorkLeased is AcquireWorkLease's answer about work that another node has.
var ErrWorkLeased = errors.New("another node has claimed the work")

// errNoLeader is Leader's answer while no node leads.
var errNoLeader = errors.New("no node leads")

var errClosed = errors.New("the connection to the coordinator is closed")

// Open connects to etcd, after starting it if need be, and checks that it will
// let this node write. ctx bounds only the opening.
func Open(ctx context.Context, o Options) (Coordinator, error) {
	if o.Volume == "" || strings.Trim(o.Volume, "0123456789abcdefABCDEF-") != "" {
		return nil, fmt.Errorf("volume id %q is not hexadecimal", o.Volume)
	}
	if o.ttl <= 0 {
		o.ttl = defaultTTL
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	if len(o.Endpoints) > 0 {
		return openExternal(ctx, o)
	}
	if o.CAFile+o.CertFile+o.KeyFile+o.User+o.PasswordFile != "" {
		return nil, errors.New("etcd credentials were given but no etcd; name its URLs with --etcd")
	}
	return openEmbedded(ctx, o)
}

// sleep waits for d, and reports whether ctx is still running.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
