package tests

import (
	"errors"
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestRootsACLIsCachedAndStillEnforced(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	address := c.freePorts(1)[0]
	c.mount("a")
	c.mount("b", "--metrics", address)
	c.sh(`touch a/f`)
	statAsVisitor := func(times int) result {
		o := shCommand(`for ((i = 0; i < $1; i++)); do test -e b/f; done`, fmt.Sprint(times))
		o.user = visitor
		return c.run(o)
	}
	requests := func() float64 {
		return c.metric(address, `scout_operation_duration_seconds_count{operation="getxattr"`)
	}
	for _, step := range []struct {
		change  string
		allowed bool
	}{
		{`true`, true},
		{`setfacl -m u:1234:- a`, false},
		{`setfacl -b a`, true},
		{`chmod 750 a`, false},
		{`setfacl -m g:77:x a`, true},
		{`setfacl -m g:77:r b`, false},
	} {
		c.sh(step.change)
		before := requests()
		if r := statAsVisitor(200); (r.code == 0) != step.allowed {
			t.Errorf("after %s: %v", step.change, r)
		}
		if after := requests(); before < 0 || after-before > 10 {
			t.Errorf("after %s, 200 stats took the count of GETXATTR from %v to %v", step.change, before, after)
		}
	}
}

func TestRootHasOneHandleAndOnePathOnEveryNode(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b", "-o", "nosyncfs")
	c.sh(`mkdir -p a/d/e a/.scout-volume bound odd; touch a/d/e/f a/.scout-volume/g; mv a/d/e/f a/top`)
	mount, err := os.Open(b.dir)
	c.must(err)
	defer mount.Close()
	open := func(h unix.FileHandle) (string, error) {
		fd, err := unix.OpenByHandleAt(int(mount.Fd()), h, unix.O_RDONLY|unix.O_CLOEXEC)
		if err != nil {
			return "", err
		}
		defer unix.Close(fd)
		return os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
	}

	// b's kernel knows neither folder, so it climbs to the root by "..".
	for _, name := range []string{"d/e", "d", ""} {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, a.path(name), 0)
		c.must(err)
		if got, err := open(handle); err != nil || got != b.path(name) {
			t.Errorf("the handle of %q opens %q, %v", name, got, err)
		}
	}
	handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, a.dir, 0)
	c.must(err)
	fuseRoot := handle.Bytes()
	clear(fuseRoot[:4]) // the upper half of the node id
	if got, err := open(unix.NewFileHandle(handle.Type(), fuseRoot)); !errors.Is(err, unix.ESTALE) {
		t.Errorf("the handle of the FUSE root opens %q, %v", got, err)
	}

	c.wantText(c.sh(`stat -c %i b b/d/..; ls -A b`), "1\n1\n.scout-volume\nd\ntop\n")
	c.sh(`mount --bind b/d bound; mount --bind b/.scout-volume odd; trap 'umount bound odd' EXIT
		scoutctl stat bound/e odd/g b/top`)
}
