package tests

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
)

type clusterOptions struct {
	size    string        // of the image; 512M by default
	mkfs    []string      // more flags for mkfs
	flags   []string      // for every node
	onImage bool          // nodes open the image itself, not a loop device each
	timeout time.Duration // for the whole test; 2 minutes by default, or an hour when soaking
}

// A cluster is a volume, its nodes, and a folder for all that they need.
type cluster struct {
	t       testing.TB
	options clusterOptions
	dir     string
	image   string // checked when the test ends, unless empty
	expired chan struct{}

	mu        sync.Mutex // guards the rest
	nodes     []*node
	processes []*process
	loops     []*os.File
}

// newCluster formats a volume, with no nodes yet.
func newCluster(t testing.TB, o clusterOptions) *cluster {
	t.Helper()
	c := newBareCluster(t, o)
	image := c.path("volume.img")
	c.ctl(append([]string{"mkfs", image, "--size", cmp.Or(o.size, "512M")}, o.mkfs...)...)
	c.image = image
	return c
}

// newBareCluster is for tests that make their own volume, or none.
func newBareCluster(t testing.TB, o clusterOptions) *cluster {
	t.Helper()
	dir, err := publicTempDir("scout-test-")
	if err != nil {
		t.Fatal(err)
	}
	c := &cluster{t: t, options: o, dir: dir, expired: make(chan struct{})}
	watchdog := time.AfterFunc(slowed(cmp.Or(o.timeout, scaled(2*time.Minute, time.Hour))), c.expire)
	t.Cleanup(func() {
		if !watchdog.Stop() {
			<-c.expired
			t.Error("the test hung, and the watchdog ended its daemons")
		}
		c.tearDown()
	})
	t.Cleanup(func() {
		if !t.Failed() {
			c.stopAll()
			c.check()
		}
	})
	return c
}

// path returns a path in the cluster's folder.
func (c *cluster) path(names ...string) string {
	return filepath.Join(append([]string{c.dir}, names...)...)
}

// must fails the test on an error.
func (c *cluster) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// eventually waits until done reports true.
func (c *cluster) eventually(what string, done func() bool) {
	c.t.Helper()
	for deadline := time.Now().Add(slowed(patience)); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			c.t.Fatalf("waited %v for %s", slowed(patience), what)
		}
	}
}

// stopAll stops the nodes that are running, the newest first. Each must exit 0.
func (c *cluster) stopAll() {
	c.t.Helper()
	nodes := c.running()
	for _, n := range nodes {
		n.resume()
	}
	for _, n := range slices.Backward(nodes) {
		n.stop()
	}
}

// check runs scoutctl check, which needs every node stopped.
func (c *cluster) check() {
	c.t.Helper()
	if c.image != "" {
		c.ctl("check", "--data", c.image)
	}
}

// mounts returns whatever is mounted in the cluster's folder.
func (c *cluster) mounts() []*mountinfo.Info {
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(c.dir))
	if err != nil {
		c.t.Error(err)
	}
	return mounts
}

// expire frees a test that hangs.
func (c *cluster) expire() {
	defer close(c.expired)
	c.dumpStacks()
	c.abortMounts()
	c.signalAll(syscall.SIGKILL)
}

// dumpStacks ends every process; those written in Go log their stacks.
func (c *cluster) dumpStacks() {
	c.signalAll(syscall.SIGQUIT)
	c.signalAll(syscall.SIGCONT)
	for _, p := range c.started() {
		p.exitsWithin(2 * time.Second)
	}
}

func (c *cluster) signalAll(sig syscall.Signal) {
	for _, p := range c.started() {
		p.signalGroup(sig)
	}
}

func (c *cluster) started() []*process {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.processes)
}

// abortMounts fails every request that waits for one of the cluster's mounts.
func (c *cluster) abortMounts() {
	for _, m := range c.mounts() {
		if !fusedev.IsType(m.FSType) {
			continue
		}
		if err := (fusedev.Info{Dir: m.Mountpoint, Major: uint32(m.Major), Minor: uint32(m.Minor)}).Abort(); err != nil {
			c.t.Error(err)
		}
	}
}

func (c *cluster) tearDown() {
	c.signalAll(syscall.SIGKILL)
	c.abortMounts()
	for _, p := range c.started() {
		if !p.exitsWithin(patience) {
			c.t.Errorf("%s outlived SIGKILL", p.name)
		}
		if c.t.Failed() {
			c.t.Logf("log of %s:\n%s", p.name, tail(p.log(), 256<<10))
		}
	}
	for _, m := range slices.Backward(c.mounts()) {
		_ = unix.Unmount(m.Mountpoint, unix.MNT_DETACH) // what is left is reported below
	}
	for _, loop := range c.loops {
		loop.Close()
	}
	if left := c.mounts(); len(left) > 0 {
		c.t.Errorf("%s is still mounted", left[0].Mountpoint)
	} else if err := os.RemoveAll(c.dir); err != nil {
		c.t.Error(err)
	}
}

func tail(text string, size int) string { return text[max(0, len(text)-size):] }

// loop returns a new loop device over an image. The kernel frees it when the
// last user closes it, even if the tests are killed.
func (c *cluster) loop(image string) string {
	c.t.Helper()
	backing, err := os.OpenFile(image, os.O_RDWR, 0)
	c.must(err)
	defer backing.Close()
	control, err := os.Open("/dev/loop-control")
	c.must(err)
	defer control.Close()
	for {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		c.must(err)
		loop, err := os.OpenFile(fmt.Sprintf("/dev/loop%d", number), os.O_RDWR, 0)
		c.must(err)
		config := unix.LoopConfig{Fd: uint32(backing.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
		if err = unix.IoctlLoopConfigure(int(loop.Fd()), &config); err == nil {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.loops = append(c.loops, loop)
			return loop.Name()
		}
		loop.Close()
		if !errors.Is(err, unix.EBUSY) { // EBUSY: another process took it first
			c.t.Fatalf("attach %s to %s: %v", loop.Name(), image, err)
		}
	}
}

// netns makes a network namespace with only loopback, and returns its name.
func (c *cluster) netns(suffix string) string {
	c.t.Helper()
	name := filepath.Base(c.dir) + "-" + suffix
	c.sh(`ip netns add "$1"`, name)
	c.t.Cleanup(func() { c.sh(`ip netns delete "$1"`, name) })
	c.sh(`ip -n "$1" link set lo up`, name)
	return name
}

// batchSession returns the session that a program which has joined as root would have.
func batchSession(m *member.Member) vfs.Session { return m.Files.Session(inode.Caller{}, inode.Batch) }
