package election

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/sys/process"
)

const (
	attemptTimeout = time.Second
	reserveTimeout = 5 * time.Second
)

// coordinator is the Coordinator for etcd, external or embedded.
type coordinator struct {
	id         string
	etcd       *cluster
	leave      func() error // ends this node's part in the embedded etcd; else nil
	prefix     string
	ttl        time.Duration
	log        *slog.Logger
	self       process.ID
	token      string // tells this coordinator from others in the process
	workLeases workLeases

	mu         sync.Mutex  // guards the fields below, and is held through Elect
	leadership *leadership // the latest
	closed     bool
	// lastAlarm is the alarm that the last election met, if it met one.
	lastAlarm Alarm
}

// leaderRecord is the value of the leader key.
type leaderRecord struct {
	Addr    string `json:"addr"`
	Token   string `json:"token"`
	Process []byte `json:"process"`
}

func newCoordinator(o Options, etcd *cluster, self process.ID) *coordinator {
	c := &coordinator{
		etcd:   etcd,
		prefix: "/scout/" + o.Volume + "/",
		ttl:    o.ttl,
		log:    o.Log,
		self:   self,
		token:  rand.Text(),
	}
	c.workLeases = workLeases{c: c, held: map[string]int{}}
	return c
}

func (c *coordinator) ID() string { return c.id }

func (c *coordinator) leaderKey() string { return c.prefix + "leader" }

// connect waits for etcd to answer. The swap changes nothing, as no node writes
// the value that it expects, but it needs a quorum and permission to write.
func (c *coordinator) connect(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_, err := c.etcd.swap(ctx, c.leaderKey(), entry{exists: true, value: []byte(c.token)}, nil, noLease)
	return err
}

func (c *coordinator) Elect(ctx context.Context, addr string) (string, Leadership, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return "", nil, errClosed
	}
	leaderAddr, won, err := c.elect(ctx, addr)
	alarm, _ := errors.AsType[Alarm](err)
	if alarm != "" && alarm != c.lastAlarm {
		c.log.Error("waiting to elect a leader", "error", err)
	}
	c.lastAlarm = alarm
	return leaderAddr, won, err
}

func (c *coordinator) elect(ctx context.Context, addr string) (string, Leadership, error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()

	held, err := c.etcd.get(ctx, c.leaderKey())
	if err != nil {
		return "", nil, err
	}
	if !held.exists || c.abandoned(held) {
		value, err := json.Marshal(leaderRecord{Addr: addr, Token: c.token, Process: c.self.Encode()})
		if err != nil {
			return "", nil, err
		}
		l := newLeadership(c, value)
		if held, err = l.takeKey(ctx, held); err != nil {
			return "", nil, err
		}
		if l.owns(held) {
			l.start()
			c.leadership = l
			return addr, l, nil
		}
	}
	leader, err := c.decode(held)
	return leader.Addr, nil, err
}

func (c *coordinator) Leader(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	held, err := c.etcd.get(ctx, c.leaderKey())
	if err != nil {
		return "", err
	}
	if !held.exists {
		return "", errNoLeader
	}
	leader, err := c.decode(held)
	return leader.Addr, err
}

func (c *coordinator) decode(held entry) (leaderRecord, error) {
	var leader leaderRecord
	if err := json.Unmarshal(held.value, &leader); err != nil {
		return leaderRecord{}, fmt.Errorf("etcd key %s names no leader: %w", c.leaderKey(), err)
	}
	return leader, nil
}

// abandoned reports whether nobody will renew the leader key's lease: its
// holder is dead, or is this coordinator, in an attempt whose answer was lost.
func (c *coordinator) abandoned(held entry) bool {
	leader, err := c.decode(held)
	if err != nil {
		return false
	}
	if leader.Token == c.token {
		return c.leadership == nil || c.leadership.ended()
	}
	return process.StateOf(leader.Process) == process.Dead
}

func (c *coordinator) Reserve(ctx context.Context, name string, owner []byte, replace func(old []byte) bool) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, reserveTimeout)
	defer cancel()
	key := c.prefix + "reserved/" + name
	held, err := c.etcd.get(ctx, key)
	if err != nil {
		return false, err
	}
	ours := func(e entry) bool { return e.exists && bytes.Equal(e.value, owner) }
	if ours(held) {
		return true, nil
	}
	if held.exists && (replace == nil || !replace(held.value)) {
		return false, nil
	}
	held, err = c.etcd.swap(ctx, key, held, owner, noLease)
	return ours(held), err
}

func (c *coordinator) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		return nil
	}
	c.closed = true
	if c.leadership != nil {
		c.leadership.Resign()
	}
	c.workLeases.close()
	c.etcd.close()
	if c.leave != nil {
		return c.leave()
	}
	return nil
}
