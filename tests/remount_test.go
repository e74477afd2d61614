package tests

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// keepWriting makes and syncs files in a node's folder, whatever happens to the node,
// until the returned function is called. That returns the names of those that were synced.
func (n *node) keepWriting() (stop func() []string) {
	var stopped atomic.Bool
	var writer sync.WaitGroup
	var synced []string
	writer.Go(func() {
		for i := 0; !stopped.Load(); i++ {
			name := fmt.Sprint("f", i)
			// Another process writes, as this one would hand its open files to each child that it starts.
			script := shCommand(`echo x | dd of="$1" conv=fsync status=none`, n.path(name))
			if n.c.prepare(script).Run() == nil {
				synced = append(synced, name)
			}
			time.Sleep(time.Millisecond)
		}
	})
	return func() []string {
		stopped.Store(true)
		writer.Wait()
		return synced
	}
}

func TestNothingLandsBeneathANodeThatIsMountedAgain(t *testing.T) {
	c, a, b := pair(t)
	stop := sync.OnceValue(a.keepWriting())
	defer stop()
	late := a.command()
	late.args, late.env = append(late.args, "--daemon"), []string{"SCOUTD_IN_BACKGROUND=1"}
	for range 2 {
		a.kill()
		// These fail before and after the mount: on no volume, and on a daemon that leads a process
		// group, and so cannot start a session.
		c.refused(c.tryDaemon("mount", c.path("missing"), a.dir), 1, "no such file")
		if r := c.run(late); r.code != 1 {
			t.Fatal(r)
		}
		if _, err := os.ReadDir(a.dir); err == nil {
			t.Fatal("a failed start has uncovered the folder")
		}
		a.start().write("alive", "")
	}
	for _, name := range stop() {
		b.expect(name, "x\n")
	}
	c.sh(`umount a`)
	if code := a.wait(); code != 0 {
		t.Fatalf("the node exited %d", code)
	}
	b.stop()
	c.wantNoMounts()
	if entries, err := os.ReadDir(a.dir); err != nil || len(entries) > 0 {
		t.Error(errors.Join(fmt.Errorf("the folder beneath holds %v", entries), err))
	}
}

func TestAForcedUnmountSucceeds(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.newNode("a", nodeOptions{})
	for range 3 { // The node must not get to its mount before umount does.
		a.start().write("f", "x")
		c.must(unix.Unmount(a.dir, unix.MNT_FORCE))
		if code := a.wait(); code != 0 {
			t.Fatalf("the node exited %d", code)
		}
	}

	// With a file open, the kernel only ends the connection. The node then takes the mount away.
	held, err := unix.Open(a.start().dir, unix.O_PATH|unix.O_CLOEXEC, 0)
	c.must(err)
	defer unix.Close(held)
	began := time.Now()
	if err := unix.Unmount(a.dir, unix.MNT_FORCE); !errors.Is(err, unix.EBUSY) {
		t.Errorf("with a file open, it gives %v", err)
	}
	a.wait()
	c.wantNoMounts()
	// The race above is seldom lost. A slow machine cannot fail this lower bound.
	if took := time.Since(began); took < time.Second {
		t.Errorf("the node left umount only %v", took)
	}
}
