package tests

import "testing"

func TestTruncatingAnOfflineFileWaitsForNoAgent(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.mount("b")
	agent := c.startAgent()
	c.sh(`head -c 3M /dev/urandom > want; mkdir a/d; cp want a/d/f; scoutctl archive a/d/f; scoutctl release a/d/f`)
	agent.stop()
	// truncate(1) opens with O_NONBLOCK, and so does not wait there either.
	c.sh(`for size in -1 1500000 2M; do truncate -s $size want; timeout 20 truncate -s $size b/d/f; done
		timeout 20 mv b/d/f b/d/moved
		test "$(stat -c '%s %b' a/d/moved)" = "2097152 2936"
		test "$(scoutctl find a --state offline)" = a/d/moved
		scoutctl cp a/d/moved copied; cmp want copied
		scoutctl cmp --data copied a/d/moved
		test "$(scoutctl find a --state offline)" = a/d/moved`)
	agent.start()
	c.sh(`cmp want a/d/moved; scoutctl release a/d/moved; scoutctl archive a/d/moved; cmp want b/d/moved`)
}

func TestProgramsThatWriteToOfflineFilesTakeTurns(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{size: "48M", mkfs: []string{"--meta-size", "31M"}})
	c.mount("a")
	c.mount("b")
	c.startAgent()
	c.sh(`head -c 4M /dev/urandom > want
		for i in $(seq 16); do cp want a/$i; scoutctl archive a/$i; scoutctl release a/$i; done
		for i in $(seq 1 2 16); do echo more >> a/$i & pids="${pids:-} $!"; echo more >> b/$((i + 1)) & pids="$pids $!"; done
		for pid in $pids; do wait $pid; done
		echo more >> want
		for i in $(seq 16); do cmp want a/$i; done`)
}
