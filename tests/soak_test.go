package tests

import (
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

// A soak is three mounts and an agent, each with a host and a path to the device of its own, under writers.
type soak struct {
	*site
	random  *rand.Rand
	ws      *writers
	members []*node
	outages map[string][]time.Duration // by fault: until all survivors had written again
	luns    map[*node]*lun
	// lateFiles has the synced contents of the files to which writes have arrived late.
	lateFiles map[string]string
}

// A fault returns once it is over, with the node that it may have cost, if any.
type fault struct {
	name     string
	weight   int
	failover bool
	cause    func(s *soak, name string) *node
}

var faults = []fault{
	{"kill -9 of the leader", 14, true, func(s *soak, name string) *node { return s.kill(name, s.leader()) }},
	{"kill -9 of a member", 8, false, func(s *soak, name string) *node { return s.kill(name, s.follower()) }},
	{"leader stopped until replaced", 5, true, func(s *soak, name string) *node {
		return s.outlast(name, s.leader(), (*node).pause, (*node).resume)
	}},
	{"leader cut off until replaced", 5, true, func(s *soak, name string) *node { return s.outlast(name, s.leader(), s.cut, s.reconnect) }},
	{"leader's path hangs until replaced", 4, false, func(s *soak, name string) *node { return s.outlast(name, s.leader(), s.hang, s.mend) }},
	{"member's path hangs until put out", 3, false, func(s *soak, name string) *node { return s.outlast(name, s.follower(), s.hang, s.mend) }},
	{"late write", 6, false, (*soak).lateWrite},
	{"short hang of a path", 10, false, func(s *soak, _ string) *node { return s.briefly(s.hang, s.mend) }},
	{"hang of every path", 2, false, (*soak).hangAll},
	{"short stop", 26, false, func(s *soak, _ string) *node { return s.briefly((*node).pause, (*node).resume) }},
	{"short partition", 24, false, func(s *soak, _ string) *node { return s.briefly(s.cut, s.reconnect) }},
	{"restart of one etcd member", 14, false, func(s *soak, _ string) *node {
		i := s.random.IntN(len(s.etcd.members))
		s.etcd.kill(i)
		s.etcd.start(i)
		s.etcd.await(i)
		return nil
	}},
	{"restart of all etcd", 4, false, func(s *soak, _ string) *node {
		s.etcd.killAll()
		s.etcd.startAll()
		return nil
	}},
}

// SCOUT_SEED picks another series of faults.
func TestRandomFaults(t *testing.T) {
	t.Parallel()
	seed, _ := strconv.ParseUint(os.Getenv("SCOUT_SEED"), 10, 64) // 0 if unset
	s := &soak{
		site:   newSite(t, 3, clusterOptions{size: "2G"}),
		random: rand.New(rand.NewPCG(seed, 1)), outages: map[string][]time.Duration{},
		luns: map[*node]*lun{}, lateFiles: map[string]string{},
	}
	s.members = []*node{s.join("a", nodeOptions{}), s.join("b", nodeOptions{}), s.join("c", nodeOptions{})}
	s.members[0].configure(strings.NewReplacer(`"**"`, `"*/*0"`, `"1d"`, `"2s"`).Replace(s.repoConfig()))
	s.members = append(s.members, s.join("agent", nodeOptions{agent: true}))
	s.ws = s.startWriters(s.members...)

	counts := map[string]int{}
	for i := range scaled(5, 200) {
		f := s.pick()
		t.Logf("%s fault %d of seed %d: %s", time.Now().Format("15:04:05.000"), i+1, seed, f.name)
		s.recover(f.cause(s, f.name))
		counts[f.name]++
	}
	s.ws.verify(s.members[0])
	for name, contents := range s.lateFiles {
		s.members[0].expect(name, contents)
	}
	s.members[0].awaitMembers(len(s.members), 0)
	s.report(counts)
}

// join starts a node on a host of its own, with its own path to the device.
func (s *soak) join(name string, o nodeOptions) *node {
	l := s.serveLUN(name)
	o.device = l.device
	n := s.addHost(name, o)
	s.luns[n] = l
	return s.boot(n)
}

func (s *soak) hang(n *node) { s.luns[n].hang() }
func (s *soak) mend(n *node) { s.luns[n].mend() }

// hangAll lasts longer than it takes to put out a single hung node, and must cost none.
func (s *soak) hangAll(string) *node {
	for _, n := range s.members {
		s.hang(n)
	}
	time.Sleep(time.Duration(5+s.random.IntN(8)) * time.Second)
	for _, i := range s.random.Perm(len(s.members)) {
		s.mend(s.members[i])
		time.Sleep(time.Duration(s.random.IntN(500)) * time.Millisecond)
	}
	return nil
}

// lateWrite loses a mount with a write queued, which arrives after another has synced the same bytes.
func (s *soak) lateWrite(fault string) *node {
	mounts := s.random.Perm(3)
	victim, survivor := s.members[mounts[0]], s.members[mounts[1]]
	name, kind, cableOut := "late"+strconv.Itoa(len(s.lateFiles)), lateKinds[s.random.IntN(len(lateKinds))], s.random.IntN(2) == 0
	begin := func(n *node) {
		kind.queue(n, s.luns[n], name)
		if cableOut {
			s.cut(n)
		}
	}
	end := func(n *node) {
		s.lateFiles[name] = kind.replace(survivor, name)
		if cableOut {
			s.reconnect(n)
		}
		s.mend(n)
	}
	s.outlast(fault, victim, begin, end)
	survivor.expectOnDevice(name, s.lateFiles[name])
	return victim
}

func (s *soak) pick() fault {
	var urn []fault
	for _, f := range faults {
		urn = append(urn, slices.Repeat([]fault{f}, f.weight)...)
	}
	return urn[s.random.IntN(len(urn))]
}

func (s *soak) leader() *node { return s.members[0].roll().leader }

func (s *soak) follower() *node {
	leader := s.leader()
	others := slices.DeleteFunc(slices.Clone(s.members), func(n *node) bool { return n == leader })
	return others[s.random.IntN(len(others))]
}

func (s *soak) kill(name string, n *node) *node {
	n.crash()
	s.outages[name] = append(s.outages[name], s.ws.awaitProgress(time.Now(), n))
	n.kill()
	return n
}

// outlast keeps up a fault until the others have put its victim out.
func (s *soak) outlast(name string, n *node, begin, end func(*node)) *node {
	witness := s.members[0]
	if witness == n {
		witness = s.members[1]
	}
	began := time.Now()
	begin(n)
	s.outages[name] = append(s.outages[name], s.ws.awaitProgress(time.Now(), n))
	s.eventually(n.name+" to be put out", func() bool { return witness.roll().active[n] == 0 })
	s.t.Logf("%s was put out after %v", n.name, time.Since(began))
	end(n)
	n.expectPutOut()
	return n
}

func (s *soak) briefly(begin, end func(*node)) *node {
	n := s.members[s.random.IntN(len(s.members))]
	begin(n)
	time.Sleep(time.Duration(50+s.random.IntN(1200)) * time.Millisecond)
	end(n)
	return n
}

// recover starts the victim again if it has gone, and requires all writers to go on.
func (s *soak) recover(victim *node) {
	since := time.Now()
	s.ws.awaitProgress(since, victim)
	if w, writes := s.ws.current[victim]; writes {
		s.eventually(victim.name+" to go on or exit", func() bool {
			_, ok := w.firstAfter(since)
			return ok || !victim.alive()
		})
	}
	if victim != nil && !victim.alive() {
		if victim.wait() != -1 {
			victim.expectPutOut()
		}
		s.ws.stop(victim)
		s.ws.start(s.boot(victim))
		s.ws.awaitProgress(time.Now())
	}
	for _, n := range s.members {
		if !n.alive() {
			s.t.Fatalf("%s ended through no fault of its own: %s", n.name, tail(n.log(), 500))
		}
	}
}

func (s *soak) report(counts map[string]int) {
	s.t.Logf("faults: %v", counts)
	var held int
	for _, l := range s.luns {
		held += l.writesHeld()
	}
	s.t.Logf("%d writes were held up on a path, and then delivered", held)
	var failovers []time.Duration
	for _, name := range slices.Sorted(maps.Keys(s.outages)) {
		s.t.Logf("%s: %s", name, summarize(s.outages[name]))
		if slices.ContainsFunc(faults, func(f fault) bool { return f.name == name && f.failover }) {
			failovers = append(failovers, s.outages[name]...)
		}
	}
	if len(failovers) > 0 {
		s.t.Log("all failovers:", summarize(failovers))
	}
}
