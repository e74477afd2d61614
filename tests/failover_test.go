package tests

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// trio starts a volume with three mounts, of which the first leads.
func trio(t *testing.T) (c *cluster, leader, a, b *node) {
	c = newCluster(t, clusterOptions{})
	return c, c.mount("leader"), c.mount("a"), c.mount("b")
}

// settle gives a request time to get as far as it can. No test depends on it to pass.
func settle() { time.Sleep(300 * time.Millisecond) }

func TestLeaderIsKilledAgainAndAgain(t *testing.T) {
	t.Parallel()
	c, first, a, b := trio(t)
	ws := c.startWriters(first, a, b)
	var times []time.Duration
	for range scaled(6, 40) {
		victim := a.leader()
		victim.crash()
		times = append(times, ws.awaitProgress(time.Now(), victim))
		ws.stop(victim)
		ws.start(victim.start())
	}
	t.Log("failover on one host:", summarize(times))
	ws.verify(a)
}

func TestFileLocksAndOpenFilesOutlastTheLeader(t *testing.T) {
	t.Parallel()
	c, leader, a, b := trio(t)
	empty, data := b.freeBytes(), strings.Repeat("0123456789", 1<<20)
	open := map[*node]*os.File{}
	for _, n := range []*node{leader, a} {
		n.write("unlinked", data)
		open[n] = n.open("unlinked", os.O_RDWR)
		c.must(os.Remove(b.path("unlinked")))
	}
	held, wanted := map[string]*os.File{}, map[string]*os.File{}
	for kind, lock := range lockers {
		held[kind], wanted[kind] = a.open(kind, os.O_RDWR|os.O_CREATE), b.open(kind, os.O_RDWR)
		c.must(lock(held[kind], true, false))
		c.must(lock(leader.open("leader's "+kind, os.O_RDWR|os.O_CREATE), true, false))
	}
	waiter := c.spawn("waiter", command{args: []string{"flock", "b/flock", "true"}})
	settle()

	leader.crash()
	for kind, lock := range lockers {
		if err := lock(wanted[kind], true, false); !errors.Is(err, unix.EAGAIN) {
			t.Errorf("a %s lock that a survivor holds was asked for: %v", kind, err)
		}
		c.must(lock(b.open("leader's "+kind, os.O_RDWR|os.O_CREATE), true, true))
	}
	c.eventually("the space of the dead leader's file", func() bool { return b.freeBytes() > empty-int64(len(data))*3/2 })
	if got, err := io.ReadAll(open[a]); err != nil || string(got) != data {
		t.Errorf("the survivor's unlinked file has %d bytes: %v", len(got), err)
	}
	if !waiter.alive() {
		t.Errorf("the wait for a held lock ended: %s", waiter.log())
	}
	for kind, lock := range lockers {
		c.must(lock(held[kind], false, false))
	}
	if waiter.wait() != 0 {
		t.Errorf("the wait for a lock failed: %s", waiter.log())
	}
	c.must(open[a].Close())
	c.eventually("the space of the survivor's file", func() bool { return b.freeBytes() > empty-int64(len(data))/2 })
}

func (p *process) expectOutput(want string) {
	p.c.t.Helper()
	if code := p.wait(); code != 0 || p.log() != want {
		p.c.t.Fatalf("%s exited %d with %q, want %q", p.name, code, p.log(), want)
	}
}

func TestLeaderDiesDuringARevoke(t *testing.T) {
	t.Parallel()
	c, leader, a, _ := trio(t)
	c.sh(`echo old > b/f; cat b/f; echo uncommitted > a/f`)
	a.pause()
	reader := c.spawn("reader", shCommand(`cat b/f`))
	settle()
	leader.crash()
	settle()
	a.resume()
	reader.expectOutput("uncommitted\n")
}

func TestLeaderDiesDuringRecovery(t *testing.T) {
	t.Parallel()
	c, leader, a, b := trio(t)
	slow := c.mount("slow")
	c.sh(`echo old > a/f; cat a/f b/f; echo uncommitted > slow/f`)
	slow.pause() // Recovery cannot end without its report.
	leader.crash()
	var next, last *node
	c.eventually("a new leader", func() bool {
		next, last = a, b
		if strings.Contains(b.log(), "msg=leading") {
			next, last = b, a
		}
		return strings.Contains(next.log(), "msg=leading")
	})
	reader := c.spawn("reader", shCommand(`cat "$1"`, last.path("f")))
	settle()
	next.crash()
	last.awaitLog("msg=leading")
	slow.resume()
	reader.expectOutput("uncommitted\n")
	last.awaitMembers(2, 0)
}

func TestLeaderDiesWhileANodeUnmounts(t *testing.T) {
	t.Parallel()
	c, leader, a, b := trio(t)
	c.sh(`echo uncommitted > a/f`)
	leader.pause()
	a.signal(syscall.SIGTERM)
	settle()
	leader.crash()
	if code := a.wait(); code != 0 {
		t.Errorf("the node that was unmounting exited %d", code)
	}
	b.expect("f", "uncommitted\n")
	b.awaitMembers(1, 0)
}

func TestChangeIndexMovesOnPastADeadNode(t *testing.T) {
	t.Parallel()
	c, _, a, b := trio(t)
	var cursor string
	var seen []string
	follow := func() {
		args := []string{"changed", "--json", b.dir}
		if cursor != "" {
			args = append(args, "--since", cursor)
		}
		for _, change := range decode[struct{ Cursor, Path string }](c, c.ctl(args...)) {
			cursor, seen = change.Cursor, append(seen, change.Path)
		}
	}
	busy := c.spawn("busy", shCommand(`mkdir a/d; echo ready; for ((i = 0; ; i++)); do echo $i > a/d/$i; sleep 0.01; done`))
	busy.awaitReady()
	c.eventually("some of a's files", func() bool { follow(); return len(seen) > 5 })
	settle()
	a.crash()
	busy.wait()

	b.write("after", "x")
	follow()
	survivors, err := os.ReadDir(b.path("d"))
	c.must(err)
	for _, entry := range survivors {
		if !slices.Contains(seen, "d/"+entry.Name()) {
			t.Errorf("the index has passed over d/%s", entry.Name())
		}
	}
	if !slices.Contains(seen, "after") {
		t.Errorf("the index has not moved on: %q", seen)
	}
}

func TestDeletingAFragmentedFileDoesNotStopTheLeader(t *testing.T) {
	t.Parallel()
	const block = 4096
	fragments := int64(scaled(10_000, 1_000_000))
	c := newCluster(t, clusterOptions{size: fmt.Sprint(512+3*fragments*block>>20, "M")})
	a, b := c.mount("a"), c.mount("b")
	empty := a.freeBytes()
	f := b.open("fragments", os.O_RDWR|os.O_CREATE)
	c.must(unix.Fallocate(int(f.Fd()), 0, 0, 2*fragments*block))
	for i := range fragments {
		c.must(unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 2*i*block, block))
	}
	c.must(errors.Join(f.Sync(), f.Close()))
	if used := empty - a.freeBytes(); used != fragments*block {
		t.Fatalf("%d fragments take %d bytes", fragments, used)
	}

	ws, term, began := c.startWriters(a), a.status().Term, time.Now()
	c.must(os.Remove(b.path("fragments")))
	for free := a.freeBytes(); free < empty-fragments*block/4; free = a.freeBytes() {
		c.eventually("more space to return", func() bool { return a.freeBytes() > free || free >= empty-fragments*block/4 })
	}
	ws.verify(b)
	var slowest time.Duration
	for _, r := range ws.all[0].receipts() {
		slowest = max(slowest, r.ended.Sub(r.began))
	}
	t.Logf("%d fragments were freed in %v; the slowest write meanwhile took %v", fragments, time.Since(began), slowest)
	if now := a.status().Term; now != term {
		t.Errorf("the term went from %d to %d", term, now)
	}
}
