package tests

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

func TestCopyMirrorsAsRsyncDoesInEachDirection(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.mount("b")
	for i, sides := range [][2]string{{".", "a"}, {"a", "b"}, {"b", "."}, {".", "."}} {
		src, dst, twin := fmt.Sprint(sides[0], "/src", i), fmt.Sprint(sides[1], "/dst", i), fmt.Sprint("twin", i)
		c.sh(`mkdir -p $1/{dir/cache,cache,was-file} $2/{gone/deep,held,was-dir/deep,cache}
			echo new | tee $1/{f,f.tmp,was-dir,dir/cache/f,cache/f,was-file/f} > /dev/null; ln $1/f $1/dir/twin
			echo older | tee $2/{f,extra,was-file,gone/deep/f,held/{f,f.tmp},was-dir/deep/f,cache/old} > /dev/null
			ln -s "$PWD/$1" $2/gone/link; cp -a $2 $3`, src, dst, twin)
		const list = `cd $1; find . -printf '%p %y %m %n\n' -type f -printf '%s %T@\n' | paste -s | tr '\t' '\n' | sort`
		flags := []string{"--delete", "--exclude", "*.tmp", "--exclude", "/cache/", src, dst}
		if i < 3 {
			flags = append(flags, "--job", "j")
		}
		before := c.sh(list, dst)
		plan := decode[copyReport](c, c.ctl(append([]string{"cp", "--json", "-n"}, flags...)...))
		c.wantText(c.sh(list, dst), before)
		if done := c.cp(flags...); done != plan[len(plan)-1] || done.Deleted != 10 {
			t.Fatalf("%v: planned %+v, and did %+v", sides, plan[len(plan)-1], done)
		}
		c.sh(`rsync -aH --delete --exclude '*.tmp' --exclude /cache/ $1/ $2/`, src, twin)
		c.wantText(c.sh(list, dst), c.sh(list, twin))
		c.wantText(c.tryCtl("cmp", "--data", "--exclude", "*.tmp", "--exclude", "/cache/", src, dst).stdout, "held: only in B\n")
	}
}

func TestDeletingStaysWithinItsBounds(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	c.sh(`mkdir -p a/tree/sub src/shut other {a/,}dst/{mnt,fixed,shut}; echo x | tee other/f a/dst/{fixed/f,offline,shut/f} > /dev/null
		mount --bind other dst/mnt; mount --bind other a/dst/mnt; chattr +i a/dst/fixed/f; scoutctl archive a/dst/offline; scoutctl release a/dst/offline`)
	c.refused(c.tryCtl("cp", "--delete", "a/tree/sub", "a/tree"), 1, "holds the source")
	c.refused(c.tryCtl("cp", "--exclude", "[a", "src", "dst"), 2, "not closed")
	c.refused(c.tryCtl("cp", "--delete", "src", "dst"), 1, "mounted")
	if r := c.tryCtl("cp", "--delete", "src", "a/dst"); r.code != 1 || strings.Count(r.stderr, "\n") != 2 || !strings.Contains(r.stderr, "fixed/f: operation not permitted") {
		t.Fatal(r)
	}
	c.wantText(c.sh(`umount dst/mnt a/dst/mnt; find other a/dst -type f; scoutctl trash restore a/dst/offline`), "other/f\na/dst/fixed/f\n")
	a.expect("dst/offline", "x\n")

	// A user's copy has read-only folders, and a source that they cannot list.
	c.sh(`mkdir -p from/{shut,gone}; echo x | tee from/{shut,gone}/f > /dev/null; chmod 555 from/gone; install -d -o 1234 a/mine`)
	mirror := command{args: []string{scoutctl, "cp", "--delete", "from", "a/mine"}, user: visitor}
	c.output(mirror)
	c.sh(`chmod 700 from/shut; rm -r from/gone`)
	if r := c.run(mirror); r.code != 1 || !strings.Contains(r.stderr, "nothing more is deleted") {
		t.Fatal(r)
	}
	c.sh(`test -e a/mine/shut/f -a -e a/mine/gone/f`)
	mirror.args = append(mirror.args, "--exclude", "shut")
	c.output(mirror)
	c.wantText(c.sh(`find a/mine -mindepth 1`), "a/mine/shut\na/mine/shut/f\n")
}

func TestASecondCopyMovesNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.sh(`truncate -s 16M coarse.img; mkfs.ext4 -q -I 128 coarse.img &> /dev/null; mkdir coarse src; mount -o loop coarse.img coarse
		head -c 2M /dev/urandom > src/f; echo x > src/g; ln src/g src/h; touch -d @11.5 src/*
		scoutctl cp src a/now; cp -al a/now a/monday; scoutctl cp a/now coarse/d`)
	for _, hop := range [][2]string{{"src", "a/now"}, {"a/now", "coarse/d"}} {
		if r := c.cp(hop[0], hop[1]); r.Files != 0 || r.Unchanged != 3 {
			t.Fatalf("%v: %+v", hop, r)
		}
	}
	c.sh(`test a/now/f -ef a/monday/f; scoutctl cmp src coarse/d; touch -d @12.9 src/f; scoutctl cmp --modify-window 1 src coarse/d`)
	if within, beyond := c.cp("--modify-window", "1", "src", "a/now"), c.cp("src", "a/now"); within.Files != 0 || beyond.Files != 1 {
		t.Fatalf("with a window %+v, and without %+v", within, beyond)
	}

	c.sh(`mkdir coarse/log; chattr +a coarse/log`)
	for _, file := range []string{"src/f", "src/g"} {
		c.refused(c.tryCtl("cp", file, "coarse/log"), 1, "append-only")
	}
	c.wantText(c.sh(`ls -A coarse/log`), "")
}

func TestCopyLeavesNothingInANamespaceThatForbidsDeleting(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	limit := func(size string) {
		a.configure("[namespace.n]\npath = \"n\"\nmax_bytes = \"" + size + "\"\nbatch = [\"rm\", \"wm\", \"rd\", \"wd\"]\ninteractive = [\"rm\", \"wm\", \"rd\"]\n")
	}
	limit("3M")
	c.sh(`mkdir src; head -c 2M /dev/urandom > src/old; echo x | tee src/{one,two} > /dev/null; scoutctl cp src a/n; head -c 2M /dev/urandom > src/new`)
	// A partial file is removed by hand, by a run that has another source for it, and by one that has none.
	for _, next := range []string{`rm a/n/.scout-cp-*`, `touch src/new`, `true`} {
		c.refused(c.tryCtl("cp", "src", "a/n"), 1, "quota")
		c.sh(next)
	}
	limit("1G")
	c.sh(`rm src/new; touch src/old; ln -f src/one src/two; touch -r a/n/one src/one`)
	if r := c.tryCtl("cp", "src", "a/n"); r.code != 1 || strings.Count(r.stderr, "permission denied") != 2 {
		t.Fatal(r)
	}
	c.wantText(c.sh(`ls -A a/n | xargs`), "old one two\n")
}

func TestAJobMirrorsOfflineFiles(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.mount("b")
	a.configure(c.repoConfig())
	c.sh(`mkdir -p src/{1..8} {a/in,out}/gone; for f in src/{1..8}/{1..10} src/skip; do echo $f > $f; done; ln src/1/1 src/8/twin; head -c 9M /dev/urandom > src/big
		job() { scoutctl cp --job j --delete --exclude skip "${@//NODE/a}" & scoutctl cp --job j --delete --exclude skip "${@//NODE/b}"; wait $!; }
		job --offline src NODE/in; cp -al a/in a/monday; job --offline src NODE/in; job NODE/in out; test a/in/big -ef a/monday/big; rm src/skip; touch -r out src`)
	c.wantSame("src", "out")
	c.wantText(c.sh(`scoutctl find a/in --type f --state offline | wc -l; ls a/in | xargs`), "82\n1 2 3 4 5 6 7 8 big\n")
}

// startHeldJob starts a job on one node, suspends that worker while it has a partial file, and starts another on a second node.
func (c *cluster) startHeldJob(first, second *node, dir string) (held, other *process) {
	c.t.Helper()
	held = c.startCopy(first.path(dir), "--json", "--workers", "1", "--job", "j", "src", first.path(dir))
	held.pause()
	return held, c.spawn("other", ctlCommand("cp", "--json", "--job", "j", "src", second.path(dir)))
}

func TestNodesSplitALargeFileAndOutliveEachOther(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b")
	// Each of its 128 chunks has a little data, and so is marked.
	const chunks, data = 128, 256 << 10
	c.must(os.Mkdir(c.path("src"), 0o755))
	big, err := os.Create(c.path("src", "big"))
	c.must(err)
	for i := range chunks {
		_, err := big.WriteAt(bytes.Repeat([]byte{byte(i + 1)}, data), int64(i)<<25)
		c.must(err)
	}
	c.must(big.Close())
	wantWhole := func(dir string) { c.wantText(c.sh(`scoutctl cmp --data src $1; ls -A $1`, dir), "big\n") }

	// The second worker may come too late for a share, and then the test tries again.
	c.eventually("both nodes to write a part", func() bool {
		c.sh(`rm -rf a/split`)
		held, other := c.startHeldJob(a, b, "split")
		time.Sleep(200 * time.Millisecond)
		held.resume()
		if held.wait() != 0 || other.wait() != 0 {
			t.Fatal(held.log(), other.log())
		}
		x, y := decode[copyReport](c, held.log())[0], decode[copyReport](c, other.log())[0]
		if x.Bytes+y.Bytes != chunks*data {
			t.Fatalf("%+v and %+v", x, y)
		}
		wantWhole("a/split")
		return x.Bytes > 0 && y.Bytes > 0
	})

	// First a worker's node dies, and then the one that has the board too.
	for i, leads := range []bool{false, true} {
		doomed, heir := a, b
		if (a.leader() == a) != leads {
			doomed, heir = b, a
		}
		dir := fmt.Sprint("heir", i)
		held, other := c.startHeldJob(doomed, heir, dir)
		doomed.kill()
		if other.wait() != 0 {
			t.Fatal(other.log())
		}
		held.resume()
		held.wait()
		wantWhole(heir.path(dir))
		doomed.start()
	}
}
