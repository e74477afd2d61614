package tests

import (
	"os"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// The kernel holds the target's lock while it waits for the answer to copy_file_range, and a rename needs that lock.
func TestCopyingAnOfflineFileLeavesTheTargetFree(t *testing.T) {
	t.Parallel()
	const size = 300_000
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	agent := c.startAgent()
	c.sh(`head -c 300000 /dev/urandom > want; cp want a/f; scoutctl archive a/f; scoutctl release a/f`)
	agent.stop()
	from, to := a.open("f", os.O_RDONLY), a.open("copy", os.O_WRONLY|os.O_CREATE)
	var copying errgroup.Group
	copying.Go(func() error {
		_, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, size, 0)
		return err
	})
	c.eventually("the copy to wait", func() bool { return a.status().Readers > 0 })
	c.sh(`mv a/copy a/moved`)
	agent.start()
	c.must(copying.Wait())
	c.sh(`cmp want a/moved`)
}
