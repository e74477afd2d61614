package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

type copyReport struct {
	Files, Directories, Unchanged, Failed, Bytes, Deleted int
	Resumed                                               int `json:"resumed_bytes"`
}

// cp runs a copy that must succeed.
func (c *cluster) cp(args ...string) copyReport {
	c.t.Helper()
	return decode[copyReport](c, c.ctl(append([]string{"cp", "--json"}, args...)...))[0]
}

// wantSame has rsync judge a copy, and requires cmp to agree.
func (c *cluster) wantSame(src, dst string) {
	c.t.Helper()
	c.wantText(c.sh(`rsync -aHAXcn --delete --itemize-changes --modify-window=-1 "$1/" "$2/"; scoutctl cmp --data "$1" "$2"`, src, dst), "")
}

// oddSource makes a tree with every kind of file and attribute.
func (c *cluster) oddSource(name string) {
	c.t.Helper()
	c.sh(`cp -a "$1" "$2"; chmod -R u+w "$2"`, filepath.Join(goroot, "src", "container"), name)
	c.sh(oddities+`
		head -c 3000001 /dev/urandom > large; ln large empty/large; setfattr -n trusted.t -v 1 large
		truncate -s 70M holes; for at in 1 2 300 17000; do dd if=large of=holes bs=4K seek=$at count=1 conv=notrunc status=none; done
		truncate -s 20K small-holes; echo end >> small-holes; echo plain > shared/plain; setfacl -b shared/plain; chmod 555 list`, name)
}

func TestCopyKeepsEverythingInEachDirection(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.mount("b")
	c.oddSource("src")
	c.sh(`setfacl -d -m u:99:rwx a`)
	for _, hop := range [][2]string{{"src", "a/in"}, {"a/in", "b/across"}, {"b/across", "out"}, {"out", "local"}} {
		first := c.cp(hop[0], hop[1])
		c.wantSame("src", hop[1])
		c.wantText(c.sh(`du -k "$1"/{holes,small-holes} | cut -f1`, hop[1]), "16\n4\n")
		if again := c.cp(hop[0], hop[1]); again.Files != 0 || again.Unchanged != first.Files || first.Files < 20 {
			t.Fatalf("%v: first %+v, then %+v", hop, first, again)
		}
	}

	// The kernels have all of it cached by now.
	c.wantSame("src", "b/in")
	c.sh(`cd src; echo other > linked; echo more >> large; chmod 600 nothing; rm pipe; echo file > pipe; ln -sfn elsewhere dangling
		setfattr -x user.colour empty; ln -f nothing ring/ring.go; mkdir empty/new; cp --remove-destination -p large empty/large.new; mv empty/large.new empty/large`)
	c.cp("src", "a/in")
	c.wantSame("src", "a/in")
	c.wantSame("src", "b/in")
	c.cp("src", "out")
	c.wantSame("src", "out")

	c.sh(`scoutctl cp src/large a; scoutctl cp src/pipe a/renamed; cmp src/large b/large; cmp src/pipe b/renamed`)
	c.refused(c.tryCtl("cp", "absent", "a/x"), 1, "no such file")
	c.refused(c.tryCtl("cp", "src", "a/absent/x"), 1, "no such file")
	c.refused(c.tryCtl("cp", "--offline", "src", "a/x"), 1, "no repo")
	c.refused(c.tryCtl("cp", "--offline", "src", "x"), 2, "Scout mount")
}

func TestCopyIntoItselfIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.mount("b")
	c.sh(`mkdir -p a/tree/sub/sub local/sub; echo x > a/tree/file; ln -s b/tree/sub link; ln -s local/sub near`)
	for _, pair := range [][2]string{
		{"a/tree", "a/tree"}, {"a/tree", "b/tree/new"}, {"a/tree", "link/new"}, {"a", "b/new"}, {"a/tree/file", "b/tree"},
		{"a/tree/sub", "b/tree"}, {".", "a/new"}, {"local", "near/new"}, {"local", "near/../new"},
	} {
		c.refused(c.tryCtl("cp", pair[0], pair[1]), 1, "into itself")
	}
	c.wantText(c.sh(`find a local -name new`), "")
}

func TestCompareReportsEachDifference(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.oddSource("src")
	c.cp("src", "a/copy")
	c.sh(`cd a/copy; rm nothing pipe; mkdir pipe; : > extra; chmod 600 list/list.go; chown 9 ring/ring.go; touch heap/heap.go
		ln -sfn other dangling; touch -hr ../../src/dangling dangling; setfattr -n user.colour -v red empty
		cp -a linked shared/new; mv shared/new shared/twin; touch -r ../../src/shared shared; truncate -s 1 shared/plain
		poke() { printf '\1' | dd of=$1 bs=1 seek=$2 conv=notrunc status=none; }
		poke holes 50000000; poke small-holes 5; for f in holes small-holes shared/plain .; do touch -r ../../src/$f $f; done`)
	r := c.tryCtl("cmp", "--data", "--json", "src", "a/copy")
	var got []string
	for _, d := range decode[struct{ Path, Kind, A string }](c, r.stdout) {
		got = append(got, d.Path+" "+d.Kind)
		if d.Kind == "data" {
			got[len(got)-1] += " " + d.A
		}
	}
	slices.Sort(got)
	c.wantText(fmt.Sprint(r.code, " ", strings.Join(got, ", ")), "1 dangling target, empty xattrs, extra only_b, heap/heap.go mtime, "+
		"holes data from byte 50000000, list/list.go mode, nothing only_a, pipe type, ring/ring.go owner, shared/plain size, "+
		"shared/twin links, small-holes data from byte 5")
}

func TestCopyObeysTheCallersPermissions(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	a.configure("[namespace.closed]\npath = \"closed\"\nbatch = [\"rm\", \"wm\"]\n")
	c.sh(`install -d -o 1234 mine a/mine; chmod 777 a/closed; echo x > a/closed/file
		for top in src a/src; do
			mkdir -p $top/{shut,fixed}; cd $top; echo x | tee open secret listed shut/file fixed/file program > /dev/null
			chmod 600 secret listed; setfacl -m g:77:r listed; chmod 700 shut; chmod 555 fixed; chmod 6755 program
			chgrp 77 open; setfattr -n trusted.t -v 1 open; setfattr -n user.u -v 1 open; chmod 444 open; cd - > /dev/null
		done`)
	as := func(args ...string) result {
		return c.run(command{args: append([]string{scoutctl}, args...), user: visitor})
	}
	for _, hop := range [][2]string{{"src", "a/mine/copy"}, {"a/src", "mine/copy"}} {
		for round := range 2 {
			c.sh(`echo $2 > "$1/fixed/file"`, hop[0], strings.Repeat("y", round+2))
			r := as("cp", hop[0], hop[1])
			if r.code != 1 || strings.Count(r.stderr, "\n") != 2 || !strings.Contains(r.stderr, "secret: permission denied") || !strings.Contains(r.stderr, "shut: permission denied") {
				t.Fatal(r)
			}
		}
		c.wantText(c.sh(`cd "$1"; find . -mindepth 1 -printf '%P %m %U:%G\n' | sort; cat fixed/file; getfattr -dm- open`, hop[1]), `fixed 555 1234:1234
fixed/file 644 1234:1234
listed 640 1234:1234
open 444 1234:77
program 755 1234:1234
shut 700 1234:1234
yyy
# file: open
user.u="1"

`)
	}
	for _, hop := range [][2]string{{"src/open", "a/new"}, {"src/open", "a/src/secret"}, {"src/open", "a/closed/new"}, {"a/closed/file", "mine/new"}, {"a/src/shut/file", "mine/new"}} {
		if r := as("cp", hop[0], hop[1]); r.code != 1 || !strings.Contains(r.stderr, "permission denied") {
			t.Fatal(r)
		}
	}
	c.wantText(c.sh(`find a mine -name new`), "")
	c.mount("ro", "-o", "ro")
	c.refused(c.tryCtl("cp", "src", "ro/new"), 1, "read-only")
}

// startCopy returns once a copy has a partial file in dir, or has ended.
func (c *cluster) startCopy(dir string, args ...string) *process {
	c.t.Helper()
	p := c.spawn("cp", ctlCommand(append([]string{"cp"}, args...)...))
	c.eventually("a partial file", func() bool {
		partial, _ := filepath.Glob(filepath.Join(dir, ".scout-cp-*"))
		return len(partial) > 0 || !p.alive()
	})
	return p
}

// wantOnlyWholeFiles requires each file of a copy, but for the temporary ones, to be its source's equal.
func (c *cluster) wantOnlyWholeFiles(src, dst string) {
	c.t.Helper()
	c.wantText(c.sh(`rsync -rcn --existing --itemize-changes "$1/" "$2/" | { grep '^>f' || true; }`, src, dst), "")
}

func TestCopyResumes(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.oddSource("src")
	c.sh(`head -c 80M <(yes "$(head -c 999 /dev/urandom | base64)") > src/big`)

	// A quota stops the copy at a known point.
	limit := func(size string) { a.configure("[namespace.n]\npath = \"n\"\nmax_bytes = \"" + size + "\"\n") }
	for _, touch := range []bool{false, true} {
		limit("50M")
		c.sh(`echo old > a/n/big`)
		if r := c.tryCtl("cp", "--workers", "1", "src/big", "a/n/big"); r.code != 1 || !strings.Contains(r.stderr, "quota") {
			t.Fatal(r)
		}
		a.expect("n/big", "old\n")
		limit("1G")
		want := 32 << 20
		if touch {
			c.sh(`touch -r src/big time; printf X | dd of=src/big conv=notrunc status=none; touch -r time src/big`)
			want = 0
		}
		if r := c.cp("src/big", "a/n/big"); r.Resumed != want || r.Bytes != 80<<20-want {
			t.Fatalf("changed %v: %+v", touch, r)
		}
		c.wantText(c.sh(`cmp src/big a/n/big; ls -A a/n; rm a/n/big`), "big\n")
	}

	p := c.startCopy(a.path("copy"), "src", "a/copy")
	p.signal(syscall.SIGKILL)
	p.wait()
	c.wantOnlyWholeFiles("src", "a/copy")
	p = c.startCopy(a.path("copy"), "src", "a/copy")
	a.kill()
	finished := p.wait() == 0
	a.start()
	c.wantOnlyWholeFiles("src", "a/copy")
	if finished {
		c.wantSame("src", "a/copy")
	}
	c.cp("src", "a/copy")
	a.kill()
	a.start()
	c.wantSame("src", "a/copy")
}

func TestWorkersShareACopy(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.mount("b")
	c.oddSource("src")
	c.sh(`for d in $(seq 40); do mkdir src/$d; for f in $(seq 20); do echo $d $f > src/$d/$f; done; done; head -c 9M /dev/urandom > src/big`)
	alone := c.cp("src", "alone")
	total := 0
	for _, r := range decode[copyReport](c, c.sh(`for m in a b a; do scoutctl cp --json --job one src $m/copy & pids+=($!); done; for p in ${pids[@]}; do wait $p; done`)) {
		total += r.Files
	}
	c.wantSame("src", "b/copy")
	if total != alone.Files {
		t.Fatalf("the workers copied %d files between them, of %d", total, alone.Files)
	}

	doomed := c.startCopy(a.path("second"), "--job", "two", "src", "a/second")
	doomed.pause()
	heir := c.spawn("heir", ctlCommand("cp", "--job", "two", "src", "b/second"))
	doomed.signal(syscall.SIGKILL)
	if heir.wait() != 0 {
		t.Fatal(heir.log())
	}
	c.wantSame("src", "a/second")
}

func TestOfflineCopiesPassTheDevice(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{size: "96M"})
	s := &repoSite{cluster: c, a: c.mount("a")}
	s.a.configure(s.erasure("cold") + "chunk_size = \"16M\"\n" + s.erasure("spare") +
		"[[rule]]\nmatch = \"**/ring.go\"\ncopies = []\n[[rule]]\nmax_size = \"4M\"\ncopies = [\"cold\", \"spare\"]\n[[rule]]\ncopies = [\"cold\"]\n" +
		"[namespace.n]\npath = \"n\"\nmax_bytes = \"40M\"\n")
	c.oddSource("src")
	c.sh(`head -c 100000001 <(yes "$(head -c 999 /dev/urandom | base64)") > src/big`)
	if r := c.tryCtl("cp", "--offline", "src/big", "a/n/big"); r.code != 1 || !strings.Contains(r.stderr, "quota") {
		t.Fatal(r)
	}
	objects := `scoutctl repo status --repo cold a | grep ^objects | cut -d, -f2` // their size, which a namespace hardly changes
	c.sh(`head -c 7M src/big > a/n/filler; head -c 1M src/big > a/n/more; head -c 999K src/big > small`)
	stored := c.sh(objects)
	if r := c.tryCtl("cp", "--offline", "small", "a/n"); r.code != 1 || !strings.Contains(r.stderr, "quota") {
		t.Fatal(r)
	}
	c.wantText(c.sh(objects), stored)
	c.sh(`rm a/n/{filler,more}; sed -i s/40M/1G/ scout.toml; scoutctl config apply a scout.toml; scoutctl repo gc a`)
	if r := c.cp("--offline", "src/big", "a/n/big"); r.Resumed != 32<<20 {
		t.Fatalf("%+v", r)
	}
	c.sh(`scoutctl stat a/n/big | grep blake3:; scoutctl verify a/n/big`) // the sum went on from where the first try had stopped
	c.refused(c.tryCtl("stage", "--async", "a/n/big"), 1, "larger than the volume")
	c.sh(`mv src/big big
		while [ ! -e stop ]; do scoutctl repo gc a > /dev/null; done & gc=$!
		scoutctl cp --offline src a/copy || failed=1; touch stop; wait $gc; test -z "${failed:-}"`)
	states := `scoutctl stat --json a/n/big a/copy/{ring/ring.go,list/list.go,large,holes} | grep -o '"state":"[a-z]*"\|"copies":[^,]*' | cut -d: -f2 | tr -d '"' | xargs`
	before := c.sh(states)
	c.wantText(fmt.Sprint(strings.Count(before, "offline"), strings.Count(before, "new")), "4 1")
	c.sh(`scoutctl cp a/copy out; scoutctl cp a/n/big big.out; cmp big big.out; scoutctl cmp --data big a/n/big; scoutctl cmp --data src a/copy`)
	c.wantSame("src", "out")
	c.wantText(c.sh(states), before)
	c.ctl("repo", "scrub", "a")

	c.stopAll()
	c.check()
	c.must(os.Remove(c.image))
	c.image = c.path("new.img")
	c.ctl("mkfs", c.image, "--size", "256M")
	c.wantText(c.ctl("recover", c.image, "--config", "scout.toml"), "no copy  copy/ring/ring.go\n")
	c.mount("b")
	c.newNode("agent", nodeOptions{agent: true}).start()
	c.sh(`scoutctl cp src b/copy; cmp big b/n/big`)
	c.wantSame("src", "b/copy")
}
