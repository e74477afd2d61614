package tests

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// TestMountsActLikeALocalDirectory applies each random operation to a local
// directory and to one of two mounts, and compares what they return.
func TestMountsActLikeALocalDirectory(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	mounts := []*node{c.mount("a"), c.mount("b", "--cache-size", "1M")}
	for seed := range scaled(2, 20) {
		compareRun(c, uint64(seed), mounts)
	}
}

// A third node takes its share of the operations, and is busy on the same files all the while.
func TestMountsActLikeALocalDirectoryWhileAnotherIsBusy(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	mounts := []*node{c.mount("a"), c.mount("b"), c.mount("c")}
	c.startAgent()
	for seed := range scaled(1, 20) {
		stop := mounts[2].keepBusy(fmt.Sprint("seed", 100+seed))
		compareRun(c, uint64(100+seed), mounts)
		stop()
	}
}

// keepBusy lists and reads a tree, takes its files' locks for writing, and has them archived and
// released, until stop is called. None of that changes what the tests look at. It fails where names come and go.
func (n *node) keepBusy(tree string) (stop func()) {
	var stopped atomic.Bool
	var wg sync.WaitGroup
	for _, visit := range []func(path string){
		func(path string) { _, _ = os.ReadFile(path) },
		func(path string) { _ = unix.Lsetxattr(path, "trusted.busy", nil, 0) },
	} {
		wg.Go(func() {
			for !stopped.Load() {
				_ = filepath.WalkDir(n.path(tree), func(path string, _ os.DirEntry, _ error) error {
					visit(path)
					time.Sleep(time.Millisecond)
					return nil
				})
			}
		})
	}
	wg.Go(func() {
		for ; !stopped.Load(); time.Sleep(100 * time.Millisecond) {
			n.c.tryCtl("archive", "-r", n.path(tree))
			n.c.tryCtl("release", "-r", n.path(tree))
		}
	})
	stop = func() {
		stopped.Store(true)
		wg.Wait()
	}
	n.c.t.Cleanup(stop)
	return stop
}

func compareRun(c *cluster, seed uint64, mounts []*node) {
	t, name := c.t, fmt.Sprint("seed", seed)
	local, scout := &subject{}, &subject{}
	for _, n := range mounts {
		local.roots, scout.roots = append(local.roots, c.path(name)), append(scout.roots, n.path(name))
	}
	c.must(os.Mkdir(local.roots[0], 0o755))
	c.must(os.Mkdir(scout.roots[0], 0o755))
	defer local.closeAll()
	defer scout.closeAll()
	dice := &dice{rand.New(rand.NewPCG(seed, 0)), len(mounts)}
	var recent []string
	succeeded := map[string]bool{}
	for i := range scaled(3000, 20000) {
		op := dice.operation()
		want, got := op.run(local), op.run(scout)
		recent = append(recent[max(0, len(recent)-30):], fmt.Sprintf("%s %s = %.60s", op.kind, op.args, want))
		if got != want {
			for _, line := range recent {
				t.Log(line)
			}
			t.Fatalf("seed %d, operation %d: got %.300s, want %.300s", seed, i, got, want)
		}
		succeeded[op.kind] = succeeded[op.kind] || want[0] != '!'
	}
	for kind, ok := range succeeded {
		if !ok {
			t.Errorf("seed %d: no %s succeeded, so the run says little about it", seed, kind)
		}
	}
	for _, root := range scout.roots {
		if got, want := describeTree(t, root), describeTree(t, local.roots[0]); got != want {
			t.Fatalf("seed %d: %s ends as\n%s\nwant\n%s", seed, root, got, want)
		}
	}
}

func describeTree(t testing.TB, root string) (text string) {
	err := filepath.WalkDir(root, func(path string, d os.DirEntry, err error) error {
		if err != nil {
			return err
		}
		text += fmt.Sprintln(path[len(root):], describePath(path), listXattrs(path))
		if d.Type().IsRegular() {
			text += digest(os.ReadFile(path)) + "\n"
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return text
}
