package tests

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// bytesFromDevice returns how much the kernel has read from the node's loop device.
func (n *node) bytesFromDevice() int {
	n.c.t.Helper()
	stat, err := os.ReadFile(fmt.Sprintf("/sys/block/%s/stat", filepath.Base(n.options.device)))
	n.c.must(err)
	sectors, err := strconv.Atoi(strings.Fields(string(stat))[2])
	n.c.must(err)
	return sectors * 512
}

func TestMemoryTierServesHotDataAndSeesEveryChange(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	b := c.mount("b", "--memory", "0") // the leader, which reads the device for its own ends
	a := c.mount("a")
	want := bytes.Repeat([]byte("0123456789abcdef"), 4<<20/16)
	b.write("f", string(want))
	// Handles that may write go past the kernel's page cache.
	onA, onB := a.open("f", os.O_RDWR), b.open("f", os.O_RDWR)
	pass := func(n *node, f *os.File, after string) (fromDevice int) {
		t.Helper()
		before, got := n.bytesFromDevice(), make([]byte, len(want)+1)
		if size, _ := f.ReadAt(got, 0); !bytes.Equal(got[:size], want) {
			t.Fatalf("after %s, %s reads %d bytes that are not the file's", after, n.name, size)
		}
		return n.bytesFromDevice() - before
	}
	for _, change := range []struct {
		name string
		do   func()
	}{
		{"its creation", func() {}},
		{"a write", func() {
			_, err := onB.WriteAt([]byte("new"), 5000)
			c.must(err)
			copy(want[5000:], "new")
		}},
		{"a store to a mapping", func() {
			pages, err := unix.Mmap(int(onB.Fd()), 0, 8192, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
			c.must(err)
			t.Cleanup(func() { c.must(unix.Munmap(pages)) })
			pages[100], want[100] = 'M', 'M'
		}},
		{"a hole", func() {
			c.must(unix.Fallocate(int(onB.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 10_000, 20_000))
			clear(want[10_000:30_000])
		}},
		{"a truncate and back", func() {
			c.must(onB.Truncate(3<<20 + 1))
			c.must(onB.Truncate(4 << 20))
			clear(want[3<<20+1:])
		}},
	} {
		change.do()
		// Background work may read a little metadata at any time, so the least of a few passes counts.
		first, least := pass(a, onA, change.name), len(want)
		for range 6 {
			least = min(least, pass(a, onA, change.name))
		}
		if first < len(want)/2 || least != 0 {
			t.Errorf("after %s, a read %d bytes from its device at first, and later at least %d", change.name, first, least)
		}
	}
	for range 4 {
		if read := pass(b, onB, "all"); read < len(want)/2 {
			t.Errorf("with no memory tier, a pass read only %d bytes from the device", read)
		}
	}
}

// A file that the kernel has kept is found again without a request.
func TestCacheInodesBoundsWhatTheKernelKeeps(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	at := c.freePorts(1)[0]
	c.mount("a", "--cache-inodes", "1024", "--metrics", at)
	c.sh(`cd a; seq 3000 | xargs touch`)
	const lookups = `scout_operation_duration_seconds_count{operation="lookup"`
	before := c.metric(at, lookups)
	c.eventually("the kernel to ask for files again", func() bool {
		c.sh(`cd a; seq 3000 | xargs stat > /dev/null`)
		return c.metric(at, lookups) >= before+1000
	})
}
