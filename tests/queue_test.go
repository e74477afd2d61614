package tests

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

// workRecord is a line of scoutctl queue --json.
type workRecord struct {
	Kind, Path string
	UID, PID   int
	Due        time.Time
	LastError  string `json:"last_error"`
	Cancelled  bool
}

// policyRecord is what scoutctl stat --json says of a file's rule.
type policyRecord struct {
	Rule           *int
	Waiting, State string
	Due            time.Time
	LastError      string `json:"last_error"`
	Pinned         bool
}

func (c *cluster) policy(path string) policyRecord {
	c.t.Helper()
	return decode[policyRecord](c, c.ctl("stat", "--json", path))[0]
}

// wantQueue requires the output of queue --json to have the given entries, each as "kind uid path".
func (c *cluster) wantQueue(output string, want ...string) {
	c.t.Helper()
	count := map[string]int{}
	for _, w := range decode[workRecord](c, output) {
		count[fmt.Sprint(w.Kind, " ", w.UID, " ", w.Path)]++
	}
	for _, w := range want {
		count[w]--
	}
	maps.DeleteFunc(count, func(_ string, n int) bool { return n == 0 })
	if len(count) > 0 {
		c.t.Fatalf("the queue has too many or too few of %v", count)
	}
}

func (c *cluster) awaitReaders(mount string, count int) {
	c.t.Helper()
	c.eventually(fmt.Sprint(count, " readers to wait"), func() bool {
		return c.statusFrom(c.tryCtl("status", "--json", mount)).Readers == count
	})
}

func TestAThousandWaitingReadersCanBeKilledOrCancelled(t *testing.T) {
	const readers = 1000
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.mount("b")
	agent := c.startAgent()
	for i := range readers {
		a.write(fmt.Sprint(i), "data")
	}
	c.sh(`scoutctl archive -r a; scoutctl release -r a`)
	agent.stop()

	crowd := c.spawn("readers", shCommand(`for i in $(seq 0 $(($1 - 1))); do cat a/$i & pids+=($!); done
		trap 'kill -9 "${pids[@]:0:$1 - 10}"' USR1
		touch started; wait || true; wait`, fmt.Sprint(readers)))
	c.awaitReaders("b", readers)
	if status := c.tryCtl("status", "b"); status.code != 1 || !strings.Contains(status.stdout, "1000 readers of offline data must wait, because no archive agent is running") {
		t.Fatal(status)
	}
	if listed := strings.Count(c.ctl("queue", "b"), "\n"); listed != readers {
		t.Fatalf("%d readers are listed", listed)
	}
	c.eventually("the last reader to be started", func() bool { _, err := os.Stat(c.path("started")); return err == nil })
	crowd.signal(syscall.SIGUSR1)
	c.awaitReaders("b", 10)
	if out := c.ctl("cancel", "--json", "b"); !strings.Contains(out, `"read":10,`) {
		t.Fatal(out)
	}
	crowd.wait()
	if strings.Count(crowd.log(), "Operation canceled") != 10 || strings.Contains(crowd.log(), "data") {
		t.Fatal(tail(crowd.log(), 2000))
	}
	c.wantQueue(c.ctl("queue", "--json", "b"))
	agent.start()
	a.expect("0", "data")
	a.expect("999", "data")
}

func TestUsersSeeAndCancelOnlyTheirOwnWork(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.mount("b")
	agent := c.startAgent()
	c.sh(`cd a; for f in read queued first second cached; do echo data > $f; done; scoutctl archive -r .`)
	// A file that was online when it was opened is read through the page cache, which tries twice.
	cached, err := os.Open(c.path("b", "cached"))
	c.must(err)
	defer cached.Close()
	c.ctl("release", "-r", "a")
	agent.stop()
	c.sh(`cd a; echo new > mine; echo new > theirs; chown 1234 theirs`)
	c.asVisitor("stage", "--async", "a/queued")
	c.asVisitor("stage", "--ahead", "1", "a/first", "a/second")
	if r := c.tryCtl("stage", "--async", "a/queued"); r.code != 0 || !strings.Contains(r.stderr, "no archive agent") {
		t.Fatal(r)
	}
	theirs := c.spawn("theirs", command{args: []string{"cat", "a/read"}, user: visitor})
	mine := c.spawn("mine", command{args: []string{"cat", "b/read"}})
	paged := make(chan error, 1)
	go func() { _, err := cached.Read(make([]byte, 5)); paged <- err }()
	c.awaitReaders("a", 3)

	roots := []string{"read 0 read", "read 0 cached", "stage 0 queued", "archive 0 mine"}
	visitors := []string{"read 1234 read", "stage 1234 queued", "ahead 1234 first", "archive 1234 theirs"}
	c.wantQueue(c.ctl("queue", "--json", "b"), append(roots, visitors...)...)
	c.wantQueue(c.asVisitor("queue", "--json", "b"), visitors...)
	c.asVisitor("cancel", "b/queued", "b/mine", "b/cached")
	c.wantQueue(c.ctl("queue", "--json", "a"), append(roots, visitors[0], visitors[2], visitors[3])...)
	c.asVisitor("cancel", "b")
	c.wantQueue(c.ctl("queue", "--json", "a"), roots...)
	c.wantQueue(c.asVisitor("queue", "--json", "--all", "a"), visitors[3])
	c.ctl("cancel", "a/cached")
	if theirs.wait() != 1 || <-paged == nil {
		t.Fatal("a cancelled read succeeded:", theirs.log())
	}

	agent.start()
	if mine.wait() != 0 || mine.log() != "data\n" {
		t.Fatal(mine.log())
	}
	c.eventually("the queued file", func() bool { return c.policy("a/queued").State == "archived" })
	c.wantStates("a/first", "offline")
	if c.policy("a/theirs").Waiting != "cancelled" {
		t.Fatal(c.ctl("stat", "a/theirs"))
	}
	c.asVisitor("archive", "a/theirs")
	a.expect("cached", "data\n")
}

func TestStatSaysWhyAFileWaits(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.sh(`cd a; for f in later now never unmatched; do echo data > $f; done; setfattr -n user.scratch never`)
	want := func(name, waiting string, rule int) policyRecord {
		t.Helper()
		c.eventually(name+" to wait for "+waiting, func() bool { return c.policy(a.path(name)).Waiting == waiting })
		p := c.policy(a.path(name))
		if (p.Rule == nil) != (rule < 0) || p.Rule != nil && *p.Rule != rule {
			t.Fatal(c.ctl("stat", a.path(name)))
		}
		return p
	}
	want("now", "no_repo", 0)
	repo, _, _ := strings.Cut(c.repoConfig(), "[[rule]]")
	a.configure(repo + "[[rule]]\nxattr = 'user.scratch'\narchive_after = 'never'\n" +
		"[[rule]]\nmatch = 'later'\narchive_after = '1d'\n[[rule]]\nmatch = 'now'\narchive_after = '0s'\n")
	want("never", "never", 1)
	want("unmatched", "no_rule", -1)
	want("now", "no_agent", 3)

	c.sh(`mv repo away`)
	c.newNode("agent", nodeOptions{agent: true}).start()
	if p := want("later", "delay", 2); time.Until(p.Due) < 23*time.Hour || !strings.Contains(c.ctl("stat", "a/later"), "delay, until") {
		t.Fatal(c.ctl("stat", "a/later"))
	}
	if p := want("now", "error", 3); p.LastError == "" || !strings.Contains(c.ctl("queue", "a"), "last error") {
		t.Fatal(p, c.ctl("queue", "a"))
	}
	c.sh(`mv away repo`)
	want("now", "", 3)
}

func TestPinAndTheWaysToStage(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.mount("b")
	c.startAgent()
	c.sh(`cd a; for i in $(seq 10); do echo $i > $i; done; scoutctl archive -r .; scoutctl release -r .`)

	c.refused(c.tryAsVisitor("pin", "a/1"), 1, "permission denied")
	c.ctl("pin", "a/1")
	if !c.policy("b/1").Pinned {
		t.Fatal(c.ctl("stat", "b/1"))
	}
	c.refused(c.tryCtl("release", "b/1"), 1, "pinned")
	c.wantStates("a/1", "archived")
	c.sh(`scoutctl unpin b/1; scoutctl release a/1`)

	c.ctl("stage", "--memory", "a/2")
	if strings.Contains(c.ctl("status", "--json", "a"), `"used_bytes":0,`) {
		t.Fatal("nothing is in memory")
	}
	c.refused(c.tryCtl("stage", "--memory", "--async", "a/2"), 2, "cannot go with")
	c.refused(c.tryCtl("stage", "--ahead", "0", "a/2"), 2, "from 1 to")

	c.sh(`seq -f a/%g 3 10 | scoutctl stage --ahead 2 --files-from -; cat b/3 b/4`)
	c.eventually("the window to move", func() bool { return c.policy("a/6").State == "archived" })
	c.wantStates("a/9", "offline")
	c.sh(`cat b/{5..10}`)
	c.eventually("the list to end", func() bool { return c.ctl("queue", "a") == "" })
}

func TestALongCommandShowsProgressOnATerminal(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	c.mount("a").write("f", "data")
	c.mount("b")
	c.startAgent()
	// Each change of mount sends a request, so the command goes on for as long as its list does.
	const slowly = `stty cols 120 rows 20; until test -e seen; do echo a/f; echo b/f; sleep 0.1; done | scoutctl archive --files-from -`
	terminal := c.spawn("terminal", command{args: []string{"script", "-qefc", slowly, os.DevNull}, env: []string{"SHELL=/bin/sh"}})
	c.eventually("progress to be shown", func() bool {
		return regexp.MustCompile(`archive .* [1-9]\d* of \d+ files, \d+B of \d+B`).MatchString(terminal.log())
	})
	c.sh(`touch seen`)
	if terminal.wait() != 0 {
		t.Fatal(terminal.log())
	}
}
