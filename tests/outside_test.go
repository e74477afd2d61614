package tests

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// build compiles a main package into the cluster's folder.
func (c *cluster) build(name, dir string, env ...string) string {
	c.t.Helper()
	dir, err := filepath.Abs(dir)
	c.must(err)
	c.output(command{
		args: []string{"go", "build", "-C", dir, "-trimpath", "-buildvcs=false", "-o", c.path(name), "."},
		env:  append(env, "CGO_ENABLED=0"), timeout: 5 * patience,
	})
	return c.path(name)
}

func TestTheExampleAgentKeepsFilesOutside(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{onImage: true, timeout: 10 * patience})
	program, a := c.build("diragent", "../examples/diragent"), c.mount("a")
	start := func(after string) *process {
		p := c.spawn("diragent", command{args: []string{program, "-after", after, c.image, "store"}})
		p.awaitReady()
		return p
	}
	type file struct {
		State  string
		Copies []string
	}
	stat := func(name string) file { return decode[file](c, c.ctl("stat", "--json", a.path(name)))[0] }
	awaitState := func(state string, names ...string) {
		for _, name := range names {
			c.eventually(name+" to be "+state, func() bool { return stat(name).State == state })
		}
	}
	c.sh(`mkdir store want out; cd want; head -c 3000000 /dev/urandom > large; truncate -s 5M sparse; echo end >> sparse
		for f in small staged compared damaged; do echo "$f" > "$f"; done; cp -p --sparse=always * ../a`)
	agent := start("0s")
	awaitState("offline", "large", "sparse", "small", "staged", "compared", "damaged")
	if f := stat("large"); !slices.Equal(f.Copies, []string{"(outside)"}) {
		t.Errorf("its copies are %q", f.Copies)
	}
	c.sh(`scoutctl cp a/large out; scoutctl cp a/sparse out; cmp want/large out/large; cmp want/sparse out/sparse; scoutctl cmp --data want/compared a/compared`)
	awaitState("offline", "large", "sparse", "compared")
	c.sh(`cmp want/large a/large; cmp want/sparse a/sparse; scoutctl stage a/staged`)
	if f := stat("staged"); f.State != "new" {
		t.Errorf("after scoutctl stage it is %s", f.State)
	}
	c.refused(c.tryCtl("release", a.path("staged")), 1, "outside agent")

	// A change goes out again. With the agent gone, commands say so and readers wait.
	c.sh(`echo more | tee -a want/small >> a/small`)
	awaitState("offline", "small")
	agent.signal(syscall.SIGKILL)
	agent.wait()
	c.refused(c.tryCtl("stage", a.path("small")), 1, "outside agent")
	if r := c.tryCtl("cp", a.path("small"), "out"); r.code == 0 || !strings.Contains(r.stderr, "outside agent") {
		t.Error(r)
	}
	reader := c.spawn("reader", shCommand(`cmp want/small a/small`))
	c.eventually("the reader to be listed", func() bool { return strings.Contains(c.ctl("queue", a.dir), "small") })
	agent = start("1h")
	if reader.wait() != 0 {
		t.Error(reader.log())
	}

	c.sh(`printf X | dd conv=notrunc status=none of="$(ls store/*/$(stat -c %i a/damaged).* | grep -v sums)"`)
	if data, err := os.ReadFile(a.path("damaged")); !errors.Is(err, syscall.EIO) {
		t.Errorf("a damaged copy reads as %q, %v", data, err)
	}
	agent.stop()
	a.stop()
	if report := c.ctl("check", c.image); !strings.Contains(report, "2 files held by an outside agent") {
		t.Errorf("check says %s", report)
	}
}
