package tests

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// The paths of all the directories add up to 500 MiB, so nothing may hold them together.
func TestMemoryDoesNotGrowWithTheSquareOfADepth(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	const depth = 2000
	name := strings.Repeat("n", 255)
	dir, err := unix.Open(a.dir, unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	c.must(err)
	for range depth {
		c.must(unix.Mkdirat(dir, name, 0o755))
		next, err := unix.Openat(dir, name, unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		c.must(err)
		c.must(unix.Close(dir))
		dir = next
	}
	c.must(unix.Mknodat(dir, "f", unix.S_IFREG|0o644, 0))
	c.must(unix.Close(dir))
	path := strings.Repeat(name+"/", depth) + "f"
	wantPath := func(args ...string) {
		t.Helper()
		if !strings.Contains(c.ctl(args...), path) {
			t.Fatalf("scoutctl %s does not give the file's path", args[0])
		}
	}

	a.configure(strings.NewReplacer(`"**"`, `"**/f"`, `"1d"`, `"0s"`).Replace(c.repoConfig()))
	wantPath("changed", a.dir, "--data")
	wantPath("queue", a.dir)
	agent := c.newNode("agent", nodeOptions{agent: true}).start()
	c.eventually("the file is archived", func() bool { return strings.Contains(c.ctl("find", a.dir, "--state", "archived"), path) })
	c.ctl("du", "-s", a.dir)
	c.sh(`rm -r a/n*`)
	wantPath("trash", "ls", a.dir)
	c.ctl("trash", "restore", "-r", a.path(name))
	wantPath("find", a.dir, "--type", "f")

	for _, n := range []*node{a, agent} {
		peak, err := strconv.Atoi(strings.TrimSpace(c.sh(`awk '/^VmHWM/ {print $2}' /proc/$1/status`, fmt.Sprint(n.pid()))))
		c.must(err)
		t.Logf("a peak of %d MiB", peak>>10)
		if peak > 300<<10 {
			t.Errorf("a node has peaked at %d MiB", peak>>10)
		}
	}
}
