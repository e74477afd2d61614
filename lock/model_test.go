package lock

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

var seeds = flag.Uint64("lock.seeds", 60, "random histories for the model test")

// A world is a table and some nodes. Nothing in it happens until it is chosen.
type world struct {
	t     *testing.T
	rng   *rand.Rand
	table *Table
	nodes []*simNode
	// latest counts the writes to each key; durable, those that other nodes could read.
	latest, durable map[Key]int
	seen            map[string]int
	separate        bool // whether space 0 is
}

type simNode struct {
	*world
	owner       Owner
	cache       *Cache
	up, down    []func()  // messages on their way, oldest first
	revokes     []Request // received, and held back
	revocations []*simRevocation
	users       []*user
	cached      map[Key]int
	reported    bool
	hellos      int // counts connections
	heard       int // the last that the table knows of
}

type simRevocation struct {
	*Revocation
	flusher *user // an urgent user that it waits for
}

// A user takes its keys in order, and then lets go of them all.
type user struct {
	wants  []Request
	held   int
	waiter *Waiter
	urgent bool
	done   bool
}

func newWorld(t *testing.T, seed uint64, nodes, limit int) *world {
	w := &world{t: t, rng: rand.New(rand.NewPCG(seed, 0)), latest: map[Key]int{}, durable: map[Key]int{}, seen: map[string]int{}}
	w.table = NewTable(w)
	w.table.Resume()
	for i := range nodes {
		n := &simNode{world: w, owner: Owner(i), cached: map[Key]int{}, reported: true}
		n.cache = NewCache(n, limit)
		w.nodes = append(w.nodes, n)
	}
	return w
}

func (w *world) makeSeparate() {
	w.separate = true
	w.table.Separate(0)
	for _, n := range w.nodes {
		n.cache.Separate(0)
	}
}

func (w *world) Grant(to Owner, asked Request, added RangeRights) {
	n := w.nodes[to]
	n.down = append(n.down, func() { n.cache.Granted(asked, added) })
}

func (w *world) Revoke(from Owner, want Request) {
	n := w.nodes[from]
	n.down = append(n.down, func() { n.revokes = append(n.revokes, want) })
}

func (n *simNode) Request(want Request) {
	n.seen["request"]++
	n.up = append(n.up, func() { n.table.Request(n.owner, want) })
}

func (n *simNode) Release(h RangeRights) { n.up = append(n.up, func() { n.table.Release(n.owner, h) }) }
func (n *simNode) BeginRevocation(y *Revocation) {
	n.revocations = append(n.revocations, &simRevocation{Revocation: y})
}

// reconnect loses the messages on their way. Revokes that had arrived stay.
func (n *simNode) reconnect() {
	n.up, n.hellos = nil, n.hellos+1
	n.cache.Reconnect(func(held []RangeRights) {
		n.up = append(n.up, func() {
			n.down, n.heard = nil, n.hellos
			n.table.Reset(n.owner, held)
			n.reported = true
			if !slices.ContainsFunc(n.nodes, func(o *simNode) bool { return !o.reported }) {
				n.table.Resume()
			}
		})
	})
}

func (w *world) failOver() {
	w.table = NewTable(w)
	if w.separate {
		w.makeSeparate()
	}
	for _, n := range w.nodes {
		n.reported = false
		n.reconnect()
	}
}

var simKeys = []Key{{0, 0}, {0, 1}, {0, 64}, {0, RangeSize - 1}, {0, RangeSize}, {0, RangeSize + 1}, {1, 0}, {1, 5 * RangeSize}}

func hasUrgentUsers(k Key) bool { return k.Space == 0 && k.ID%2 == 1 }

// randomWants keeps to the rule in Waiter.Urgent.
func (n *simNode) randomWants() (wants []Request) {
	for _, k := range simKeys {
		shared := func(w Request) bool { return w.Mode != Write && hasUrgentUsers(w.Key) && w.Key.Range() == k.Range() }
		if n.rng.IntN(4) == 0 && !slices.ContainsFunc(wants, shared) {
			wants = append(wants, n.randomWant(k))
		}
	}
	return wants
}

func (n *simNode) randomWant(k Key) Request { return Request{k, Mode(n.rng.IntN(int(modes)))} }

func (n *simNode) addUser(wants ...Request) *user {
	u := &user{wants: wants}
	n.users = append(n.users, u)
	return u
}

// admitted is where the model judges: no user conflicts, and none sees old contents.
func (n *simNode) admitted(u *user) {
	want := u.wants[u.held]
	separate := n.separate && want.Key.Space == 0
	if separate && n.cache.ranges[want.Key.Range()].held.mixesWith(want.Key.ID, want.Mode) {
		n.t.Fatalf("node %d got %v while it holds the key in the other kind of mode", n.owner, want)
	}
	for _, o := range n.nodes {
		for _, other := range o.users {
			for _, h := range other.wants[:other.held] {
				if h.Key == want.Key && (h.Mode != want.Mode || h.Mode == Write || separate && o == n && h.Mode == Concurrent) {
					n.t.Fatalf("node %d got %v while node %d has %v", n.owner, want, o.owner, h)
				}
			}
		}
	}
	u.held, u.waiter = u.held+1, nil
	if want.Mode == Concurrent {
		return
	}
	if _, ok := n.cached[want.Key]; !ok {
		n.cached[want.Key] = n.durable[want.Key]
	}
	if n.cached[want.Key] != n.latest[want.Key] {
		n.t.Fatalf("node %d sees write %d of %d to %v", n.owner, n.cached[want.Key], n.latest[want.Key], want.Key)
	}
	if want.Mode == Write {
		n.latest[want.Key]++
		n.cached[want.Key]++
	}
}

func (n *simNode) stepUser(u *user) {
	switch {
	case u.held == len(u.wants):
		n.seen["served"]++
		n.endUser(u)
	case !u.urgent && n.rng.IntN(2) == 0 && n.cache.TryAcquire(u.wants[u.held]):
		n.admitted(u)
	default:
		u.waiter = &Waiter{Request: u.wants[u.held], Urgent: u.urgent, Admit: func() { n.admitted(u) }}
		n.cache.Acquire(u.waiter)
	}
}

func (n *simNode) endUser(u *user) {
	n.users, u.done = slices.DeleteFunc(n.users, func(o *user) bool { return o == u }), true
	if u.waiter != nil && !n.cache.Cancel(u.waiter) {
		n.t.Fatalf("a waiter for %v was neither admitted nor queued", u.waiter.Request)
	}
	for _, want := range u.wants[:u.held] {
		n.cache.Done(want)
	}
}

// stepRevocation does what a node does: it writes back, drains, commits and forgets.
func (n *simNode) stepRevocation(y *simRevocation) {
	if y.flusher == nil {
		y.flusher = n.writeBack(y)
		return
	}
	if !n.cache.Drain(y.Revocation) {
		return
	}
	for _, k := range simKeys {
		if k.Range() == y.Range && !y.Needed.Has(k.ID) && n.rng.IntN(4) == 0 {
			n.seen["kept"]++
			for m := range modes {
				y.Rights[m].Remove(k.ID)
			}
		}
	}
	for k, version := range n.cached {
		if k.Range() != y.Range {
			continue
		}
		if y.Rights[Write].Has(k.ID) {
			n.durable[k] = version
		}
		if y.Rights[Read].Has(k.ID) {
			delete(n.cached, k)
		}
	}
	n.revocations = slices.DeleteFunc(n.revocations, func(o *simRevocation) bool { return o == y })
	n.cache.Finish(y.Revocation)
}

func (n *simNode) writeBack(y *simRevocation) *user {
	for _, k := range simKeys {
		dirty := n.cached[k] > n.durable[k]
		if k.Range() == y.Range && hasUrgentUsers(k) && y.Rights[Write].Has(k.ID) && dirty && n.rng.IntN(2) == 0 {
			n.seen["urgent"]++
			u := n.addUser(Request{k, Write})
			u.urgent = true
			return u
		}
	}
	return &user{done: true}
}

func deliver(queue *[]func()) {
	message := (*queue)[0]
	*queue = (*queue)[1:]
	message()
}

// moves lists all that could happen next without anything new being started.
func (n *simNode) moves(out []func()) []func() {
	for _, queue := range []*[]func(){&n.up, &n.down} {
		if len(*queue) > 0 && (queue == &n.up || n.heard == n.hellos) {
			out = append(out, func() { deliver(queue) })
		}
	}
	for i, want := range n.revokes {
		out = append(out, func() { n.revokes = slices.Delete(n.revokes, i, i+1); n.cache.Revoke(want) })
	}
	for _, y := range n.revocations {
		if y.flusher == nil || y.flusher.done {
			out = append(out, func() { n.stepRevocation(y) })
		}
	}
	for _, u := range n.users {
		if u.waiter == nil {
			out = append(out, func() { n.stepUser(u) })
		}
	}
	return out
}

func (w *world) step() bool {
	var moves []func()
	for _, n := range w.nodes {
		moves = n.moves(moves)
	}
	if len(moves) > 0 {
		moves[w.rng.IntN(len(moves))]()
	}
	return len(moves) > 0
}

func (n *simNode) disturb() {
	switch r := n.rng.IntN(100); {
	case r < 75 && len(n.users) < 4:
		n.addUser(n.randomWants()...)
	case r < 75:
	case r < 82 && len(n.users) > 0:
		n.seen["cancel"]++
		n.endUser(n.users[n.rng.IntN(len(n.users))])
	case r < 88:
		n.cache.Prefetch(n.randomWant(simKeys[n.rng.IntN(len(simKeys))]))
	case r < 96:
		n.cache.Age()
	case r < 99:
		n.seen["reconnect"]++
		n.reconnect()
	default:
		n.seen["failover"]++
		n.failOver()
	}
}

// settle runs until nothing can happen. By then every user must have been
// served, and the table and the caches must agree.
func (w *world) settle() {
	w.t.Helper()
	for steps := 0; w.step(); steps++ {
		if steps > 100000 {
			w.t.Fatal("the nodes never come to rest")
		}
	}
	for _, n := range w.nodes {
		for _, u := range n.users {
			w.t.Errorf("node %d, holding %v, waits for ever for %v (urgent: %v)", n.owner, u.wants[:u.held], u.wants[u.held], u.urgent)
		}
		n.checkAgreement()
	}
	if w.t.Failed() {
		w.t.FailNow()
	}
}

func (n *simNode) checkAgreement() {
	believed := map[Range]Rights{}
	for _, h := range n.table.Held(n.owner) {
		believed[h.Range] = h.Rights
	}
	for at, r := range n.cache.ranges {
		if r.held != believed[at] || !r.revoking.empty() || !r.draining.empty() || len(r.keys) > 0 {
			n.t.Errorf("node %d disagrees with the table about %v, or is not at rest there", n.owner, at)
		}
		delete(believed, at)
	}
	if len(believed) > 0 {
		n.t.Errorf("node %d does not know of %d ranges that it holds", n.owner, len(believed))
	}
}

func TestAgainstModel(t *testing.T) {
	seen := map[string]int{}
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorld(t, seed, 2+int(seed%3), []int{1, 2, 100, 100}[seed%4])
			w.seen = seen
			if seed%5 < 2 {
				w.makeSeparate()
			}
			for range 10 {
				for range 400 {
					if w.rng.IntN(8) == 0 || !w.step() {
						w.nodes[w.rng.IntN(len(w.nodes))].disturb()
					}
				}
				w.settle()
			}
		})
	}
	if len(seen) != 7 {
		t.Errorf("something never happened: %v", seen)
	}
}
