package tests

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// wantStatus requires an exit code, one plain screen, and some words on it.
func (c *cluster) wantStatus(code int, words ...string) {
	c.t.Helper()
	r := c.onTerminal("status a")
	lines := slices.Collect(strings.Lines(r.stdout))
	wide := slices.ContainsFunc(lines, func(line string) bool { return len(strings.TrimRight(line, "\r\n")) > 80 })
	text := strings.Join(strings.Fields(r.stdout), " ")
	lacking := slices.ContainsFunc(words, func(w string) bool { return !strings.Contains(text, w) })
	if r.code != code || r.stderr != "" || len(lines) > 22 || wide || lacking || strings.Contains(text, "\x1b") {
		c.t.Fatalf("want exit %d and %q on one screen, but %v", code, words, r)
	}
}

// onTerminal runs scoutctl on a terminal of 80 by 24, without colour.
func (c *cluster) onTerminal(args string) result {
	c.t.Helper()
	return c.run(command{args: []string{"script", "-qec", "stty cols 80 rows 24; scoutctl " + args, "/dev/null"}, env: []string{"NO_COLOR=1", "SHELL=/bin/sh"}})
}

func TestStatusSaysWhatNeedsAction(t *testing.T) {
	c, a, _ := pair(t)
	c.wantStatus(0, "OK", "the only copy")
	agent := c.startAgent()
	a.write("f", "data")
	c.ctl("sync", "a")
	c.wantStatus(0, "1 file (4B) to copy")
	c.ctl("archive", "a/f")
	c.ctl("release", "a/f")
	c.wantStatus(0, "no copy is lacking", "2 more components can fail")

	c.must(os.Rename(c.component(1), c.path("away")))
	c.wantStatus(1, "NEEDS ACTION", "block 1 has failed", "1 more component can fail")
	piped := c.tryCtl("status", "a").stdout
	for _, problem := range decode[struct{ Problems []string }](c, c.tryCtl("status", "--json", "a").stdout)[0].Problems {
		if !strings.Contains(piped, "! "+problem+"\n") {
			t.Errorf("%q is not whole in a pipe:\n%s", problem, piped)
		}
	}
	if r := c.run(shCommand(`exec 3> >(:); wait $!; scoutctl status a >&3`)); r.code != 1 || r.stderr != "" {
		t.Errorf("a closed pipe changed the verdict: %v", r)
	}
	c.must(os.Rename(c.path("away"), c.component(1)))
	c.wantStatus(0)

	agent.stop()
	c.wantStatus(1, "no archive agent is running")
	reader := c.spawn("reader", shCommand(`cat a/f`))
	c.awaitReaders("b", 1)
	c.wantStatus(1, "1 reader of offline data must wait")
	agent.start()
	reader.wait()
	c.wantStatus(0, "waiting nothing")
}

// topRecord is a line of scoutctl top --json.
type topRecord struct {
	Rates []struct {
		Read     float64 `json:"read_bytes_per_second"`
		Written  float64 `json:"written_bytes_per_second"`
		Archived float64 `json:"archived_bytes_per_second"`
		Released float64 `json:"released_bytes_per_second"`
		Staged   float64 `json:"staged_bytes_per_second"`
	}
	Waits []struct {
		Kind, Path string
		Node       uint64
		PID        int
		Holders    []uint64
		HolderPID  int `json:"holder_pid"`
	}
}

func TestTopShowsWhoWaitsForWhat(t *testing.T) {
	c, a, b := pair(t)
	agent := c.startAgent()
	c.sh(`mkdir -m 700 a/private; cd a/private; echo data > away; touch locked; scoutctl archive away; scoutctl release away`)
	agent.stop()
	held := a.open("private/locked", os.O_RDWR)
	c.must(syscall.Flock(int(held.Fd()), syscall.LOCK_EX))
	reader := c.spawn("reader", command{args: []string{"cat", "a/private/away"}})
	c.awaitReaders("a", 1)
	locker := c.spawn("locker", command{args: []string{"flock", "b/private/locked", "true"}})

	args := []string{"top", "--interval", "100ms", "a", "--json"}
	var top topRecord
	c.eventually("both to be listed", func() bool {
		top = decode[topRecord](c, c.ctl(args...))[0]
		return len(top.Waits) == 2
	})
	if w := top.Waits[0]; w.Kind != "data" || w.Path != "private/away" || w.Node != a.status().Self {
		t.Errorf("the reader is %+v", w)
	}
	if w := top.Waits[1]; w.Kind != "flock" || w.Path != "private/locked" || w.Node != b.status().Self ||
		w.PID != locker.pid() || !slices.Equal(w.Holders, []uint64{a.status().Self}) {
		t.Errorf("the locker is %+v", w)
	}
	if seen := c.asVisitor(args...); strings.Contains(seen, "private") || len(decode[topRecord](c, seen)[0].Waits) != 1 {
		t.Errorf("a visitor sees %s", seen)
	}

	const live = `stty cols 80 rows 24; exec scoutctl top a`
	terminal := c.spawn("terminal", command{args: []string{"script", "-qefc", live, os.DevNull}, env: []string{"SHELL=/bin/sh", "TERM=xterm"}})
	c.eventually("the screen to be drawn", func() bool { return strings.Contains(terminal.log(), "private/locked") })
	c.sh(`kill $(cat /proc/$1/task/$1/children)`, strconv.Itoa(terminal.pid()))
	if terminal.wait() != 0 || !strings.Contains(terminal.log(), "\x1b[?1049l") {
		t.Errorf("top did not give the terminal back: %q", tail(terminal.log(), 200))
	}
	c.must(syscall.Flock(int(held.Fd()), syscall.LOCK_UN))
	agent.start()
	locker.wait()
	reader.wait()
}

func TestTopShowsEveryRate(t *testing.T) {
	c, _, _ := pair(t)
	c.startAgent()
	work := c.spawn("work", shCommand(`until test -e seen; do echo data > a/f; scoutctl archive a/f; scoutctl release a/f; cat b/f; done`))
	var moved [5]float64
	c.eventually("every rate to be seen", func() bool {
		for _, r := range decode[topRecord](c, c.ctl("top", "--json", "--interval", "300ms", "b"))[0].Rates {
			for i, rate := range []float64{r.Read, r.Written, r.Archived, r.Released, r.Staged} {
				moved[i] += rate
			}
		}
		return !slices.Contains(moved[:], 0)
	})
	c.sh(`touch seen`)
	if work.wait() != 0 {
		t.Fatal(work.log())
	}
}
