package election

import (
	"bytes"
	"context"
	"sync"
)

// Local coordinates the nodes of one process in memory, for tests and for work
// on a volume that no node is running on. A leadership lasts until Resign or Close.
type Local struct {
	mu         sync.Mutex // guards these fields, and every localNode's
	leader     *localLeadership
	reserved   map[string][]byte
	workLeases map[*localWorkLease]struct{}
}

// NewLocal returns a Local with no leader.
func NewLocal() *Local {
	return &Local{reserved: map[string][]byte{}, workLeases: map[*localWorkLease]struct{}{}}
}

// Join returns the Coordinator for one more node.
func (l *Local) Join() Coordinator { return &localNode{local: l} }

// Depose ends the current leadership, as if its lease had run out and another node
// had taken the key.
func (l *Local) Depose() { l.endLeadership(func(*localLeadership) bool { return true }) }

func (l *Local) endLeadership(chosen func(*localLeadership) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.leader != nil && chosen(l.leader) {
		close(l.leader.lost)
		l.leader = nil
	}
}

type localNode struct {
	local  *Local
	closed bool
}

func (n *localNode) ID() string { return "in-memory coordinator" }

func (n *localNode) usable(ctx context.Context) error {
	if n.closed {
		return errClosed
	}
	return ctx.Err()
}

func (n *localNode) Elect(ctx context.Context, addr string) (string, Leadership, error) {
	l := n.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := n.usable(ctx); err != nil {
		return "", nil, err
	}
	if l.leader != nil {
		return l.leader.addr, nil, nil
	}
	l.leader = &localLeadership{node: n, addr: addr, lost: make(chan struct{})}
	return addr, l.leader, nil
}

func (n *localNode) Leader(ctx context.Context) (string, error) {
	l := n.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := n.usable(ctx); err != nil {
		return "", err
	}
	if l.leader == nil {
		return "", errNoLeader
	}
	return l.leader.addr, nil
}

func (n *localNode) Reserve(ctx context.Context, name string, owner []byte, replace func(old []byte) bool) (bool, error) {
	l := n.local
	l.mu.Lock()
	old, taken := l.reserved[name]
	err := n.usable(ctx)
	l.mu.Unlock()
	if err != nil {
		return false, err
	}
	// As with etcd, replace runs with no lock held.
	if taken && !bytes.Equal(old, owner) && (replace == nil || !replace(bytes.Clone(old))) {
		return false, nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if now, ok := l.reserved[name]; ok == taken && bytes.Equal(now, old) {
		l.reserved[name] = bytes.Clone(owner)
	}
	return bytes.Equal(l.reserved[name], owner), nil
}

type localWorkLease struct {
	node *localNode
	name string
}

func (*localNode) Alarms(context.Context) ([]Alarm, error) { return nil, nil }

func (n *localNode) AcquireWorkLease(ctx context.Context, name string) (release func(), err error) {
	l := n.local
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := n.usable(ctx); err != nil {
		return nil, err
	}
	for c := range l.workLeases {
		if c.name == name && c.node != n && !c.node.closed {
			return nil, ErrWorkLeased
		}
	}
	lease := &localWorkLease{n, name}
	l.workLeases[lease] = struct{}{}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.workLeases, lease)
	}, nil
}

func (n *localNode) Close() error {
	n.local.mu.Lock()
	n.closed = true
	n.local.mu.Unlock()
	n.local.endLeadership(func(t *localLeadership) bool { return t.node == n })
	return nil
}

type localLeadership struct {
	node *localNode
	addr string
	lost chan struct{}
}

func (t *localLeadership) Valid() bool {
	select {
	case <-t.lost:
		return false
	default:
		return true
	}
}

func (t *localLeadership) Lost() <-chan struct{} { return t.lost }

func (t *localLeadership) Resign() {
	t.node.local.endLeadership(func(current *localLeadership) bool { return current == t })
}
