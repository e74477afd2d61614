package tests

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestEveryNodeReadsOfflineFilesWhenNothingCanBeArchived(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{size: "96M", mkfs: []string{"--meta-size", "31M"}})
	a, b := c.mount("a"), c.mount("b")
	c.startAgent()
	// From here on no file gets a copy, as when every repo refuses them.
	c.sh(`head -c 20M /dev/urandom > large; cp large a/large; scoutctl archive a/large; scoutctl release a/large`)
	a.configure(strings.Replace(c.repoConfig(), `copies = ["cold"]`, "copies = []", 1))
	b.write("pool", "gives this node a pool")
	wantFull := func(script string) {
		t.Helper()
		if r := c.run(shCommand(script)); !strings.Contains(strings.ToLower(r.stderr), "no space left") {
			t.Fatal(r)
		}
	}
	wantFull(`cat /dev/zero > a/ballast`)
	wantFull(`dd if=/dev/zero of=b/crumbs bs=4K`)
	wantFull(`fallocate -l 1M b/reserved`)
	wantFull(`scoutctl cp large a/copied`)
	wantFull(`echo more >> b/large`)
	wantFull(`scoutctl pin b/large`)
	if c.policy("a/large").Pinned {
		t.Error("a file that could not be staged was left pinned")
	}

	c.ctl("sync", a.dir)
	var st unix.Statfs_t
	c.must(unix.Statfs(b.dir, &st))
	if st.Bavail != 0 || st.Bfree*uint64(st.Bsize) != 2<<20 {
		t.Errorf("statfs has %d blocks available and %d free, want none and the reserve of 2 MiB", st.Bavail, st.Bfree)
	}
	if said := c.tryCtl("status", a.dir).stdout; !strings.Contains(said, "100% full, counting 2M kept for staging") {
		t.Errorf("status says:\n%s", said)
	}

	// A writer that keeps trying takes nothing from the readers.
	c.sh(`while [ ! -e stop ]; do head -c 64K /dev/zero >> b/crumbs 2> /dev/null || true; done & writer=$!
		cmp large a/large & reader=$!
		cmp large b/large || failed=1; wait $reader || failed=1; touch stop; wait $writer; test -z "${failed:-}"`)
}
