package tests

import (
	"strings"
	"testing"
	"time"
)

// now returns the present as --as-of takes it.
func now() string { return time.Now().Format(time.RFC3339Nano) }

// wantSameTree compares all that rsync can, the times of directories too.
func (c *cluster) wantSameTree(want, got string) {
	c.t.Helper()
	c.wantText(c.sh(`rsync -aHAXcn --delete --itemize-changes --modify-window=-1 "$1/" "$2/"`, want, got), "")
}

func TestTheRansomwareDrillWorks(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.startAgent()
	script := "cd a\n"
	for _, block := range c.shellBlocks("docs/restore.md") {
		script += block.script
	}
	said := c.sh(script + "find film | sort; stat -c %a film/reels")
	const end = "take two\ntake one\nfilm\nfilm/latest\nfilm/reels\nfilm/reels/001.raw\nfilm/reels/002.raw\n755\n"
	if !strings.HasSuffix(said, end) || !strings.Contains(said, "remove  film/reels/RANSOM.txt\n") || !strings.Contains(said, "create  film/reels/001.raw\n") {
		t.Fatalf("the drill printed\n%s", said)
	}
}

func TestATreeComesBackAsItWas(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b")
	agent := c.startAgent()
	c.sh(`mkdir -p a/p; echo junk > a/p/junk; scoutctl archive a/p/junk; rm a/p/junk`)
	c.sh(oddities, "a/p")
	c.sh(`echo one > a/p/notes; scoutctl archive -r a/p; cp -a a/p want`)
	first := now()
	c.ctl("snapshot", "create", "b/p", "first")
	c.refused(c.tryCtl("snapshot", "create", "b/p", "first"), 1, "already")

	c.sh(`rm -r a/p`)
	c.ctl("trash", "restore", "-r", "b/p")
	c.wantSameTree("want", "a/p")

	c.sh(`cd b/p; echo two > notes; scoutctl archive notes; mv shared moved; chmod -R o+w .; rm pipe; echo unsaved > new; ln -sf new dangling; cp -a . ../../later`)
	second := now()
	c.sh(`echo three > b/p/notes`)
	c.refused(c.tryCtl("restore", "a/p", "--as-of", first, "--to", "a/p"), 1, "does not exist")
	c.refused(c.tryCtl("restore", "a/p", "--as-of", "2d"), 1, "begins at")
	c.refused(c.tryCtl("restore", "a/p/new", "--as-of", first), 1, "nothing had that path")
	c.refused(c.tryCtl("restore", "a/p", "--as-of", "2999-01-01"), 1, "future")
	c.refused(c.tryCtl("restore", "a/p"), 2, "--as-of")
	c.refused(c.tryCtl("restore", "a/other", "--snapshot", "first"), 1, "does not hold")
	r := c.tryCtl("restore", "a/p", "--as-of", second, "--to", "a/q", "--json")
	if r.code != 1 || r.stdout != `{"path":"a/p/new","action":"no_copy","type":"file","size":8}`+"\n" {
		t.Fatal(r)
	}
	c.wantText(c.sh(`rsync -aHAXcn --delete --out-format=%n later/ b/q/`), "new\n")

	// What has no copy is kept to one side, and both nodes' kernels see the rest at once.
	c.sh(`ls -lR a/p b/p > /dev/null`)
	c.ctl("restore", "a/p", "--as-of", first)
	c.wantSameTree("want", "a/p")
	c.wantSameTree("want", "b/p")
	c.wantText(c.sh(`cd b/p.displaced-*; grep -r . | sort`), "new:unsaved\nnotes:three\n")
	c.wantText(c.ctl("restore", "b/p", "--as-of", first, "--dry-run"), "")

	type version struct {
		AsOf     string `json:"as_of"`
		Snapshot string
	}
	versions := decode[version](c, c.ctl("history", "--json", "b/p/notes"))
	if len(versions) != 5 || versions[0].Snapshot != "first" {
		t.Fatalf("the versions are %+v", versions)
	}
	c.ctl("restore", "b/p/notes", "--as-of", versions[3].AsOf, "--to", "b/notes")
	a.expect("notes", "two\n")

	c.sh(`scoutctl archive -r a`)
	agent.kill()
	c.ctl("mkfs", "drill.img", "--size", "256M")
	c.refused(c.tryCtl("recover", "drill.img", "--config", "scout.toml", "--as-of", "2d"), 1, "begins at")
	a.kill()
	b.kill()
	c.image = c.path("drill.img")
	c.ctl("recover", c.image, "--config", "scout.toml", "--as-of", first)
	heir := c.mount("c")
	c.newNode("heir", nodeOptions{agent: true}).start()
	c.wantSameTree("want", "c/p")
	c.wantText(c.sh(`ls c`), "p\n")

	heir.configure(c.repoConfig() + "[trash]\nkeep = \"0s\"\n")
	c.sh(`rm -r c/p; scoutctl repo gc c; scoutctl repo repack c`)
	c.refused(c.tryCtl("restore", "c/p", "--as-of", first), 1, "reach")
	c.ctl("restore", "c/p", "--snapshot", "first")
	c.wantSameTree("want", "c/p")
	c.ctl("snapshot", "rm", "c", "first")
	c.wantText(c.ctl("snapshot", "ls", "c"), "")
}

func TestASnapshotArchivesWhatLacksACopy(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.sh(`mkdir a/p; echo kept > a/p/f`)
	c.refused(c.tryCtl("snapshot", "create", "a/p", "s"), 1, "agent")
	c.wantText(c.ctl("snapshot", "ls", "a"), "")
	c.startAgent()
	a.configure(c.repoConfig() + "[[rule]]\nmatch = \"**/*.tmp\"\ncopies = []\n[[rule]]\narchive_after = \"1d\"\n")
	c.sh(`echo scratch > a/p/f.tmp; echo kept > a/p/f`)
	c.refused(c.tryAsVisitor("snapshot", "create", "a/p", "s"), 1, "permission denied")
	c.sh(`ln -s p a/link`)
	c.refused(c.tryCtl("snapshot", "create", "a/link", "s"), 1, "is a symlink")
	c.ctl("snapshot", "create", "a/p", "s")
	c.refused(c.tryAsVisitor("snapshot", "rm", "a", "s"), 1, "permission denied")
	c.sh(`mv a/p a/renamed; echo changed | tee a/renamed/f a/renamed/f.tmp`)
	c.ctl("restore", "a/renamed", "--snapshot", "s")
	a.expect("renamed/f", "kept\n")
	a.expect("renamed/f.tmp", "scratch\n")

	c.sh(`echo late > a/renamed/g; mv repo away`)
	if r := c.tryCtl("snapshot", "create", "a/renamed", "t"); r.code != 1 || !strings.Contains(r.stderr, "a/renamed/g: ") {
		t.Fatal(r)
	}
	c.sh(`mv away repo`)
	if listed := c.ctl("snapshot", "ls", "--json", "a"); !strings.Contains(listed, `"files":3,"bytes":18,"no_copy":1,"unfinished":false`) {
		t.Fatal(listed)
	}
}

func TestUsersRestoreOnlyWhatWasAndIsTheirs(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	c.sh(`cd a; mkdir -p home/ro closed; for f in home/ro/own home/given home/taken home/program closed/f; do echo secret > $f; done
		chown 1234:1234 home home/ro home/ro/own home/taken home/program closed/f; chmod 555 home/ro
		setfattr -n security.label -v high home/program; scoutctl archive -r .`)
	then := now()
	c.sh(`cd a; echo public > home/given; chown 1234 home/given; chown 0 home/taken; rm -r home/ro home/taken home/program closed/f; chmod 700 closed`)

	r := c.tryAsVisitor("restore", "a/home", "--as-of", then)
	for _, named := range []string{"home/given: it was or is another user's", "home/taken: it was or is another user's", "home/program: it is back, but only root"} {
		if r.code != 1 || !strings.Contains(r.stderr, named) {
			t.Fatal(r)
		}
	}
	c.wantText(c.sh(`cd a/home; grep -r . | sort; stat -c '%a %u' ro; getfattr -d -m - program`), "given:public\nprogram:secret\nro/own:secret\n555 1234\n")
	c.refused(c.tryAsVisitor("restore", "a/closed", "--as-of", then, "--to", "a/home/stolen"), 1, "permission denied")
	c.refused(c.tryAsVisitor("history", "a/home/taken"), 1, "can be restored")

	c.sh(`mkdir a/vault; echo secret > a/vault/f; scoutctl archive a/vault/f`)
	then = now()
	a.configure(c.repoConfig() + "[namespace.vault]\npath = \"vault\"\nbatch = [\"rm\", \"wm\", \"wd\"]\n")
	c.sh(`rm a/vault/f`)
	c.refused(c.tryCtl("restore", "a/vault/f", "--as-of", then, "--to", "a/out"), 1, "permission denied")
	c.ctl("restore", "a/vault", "--as-of", then)
	a.expect("vault/f", "secret\n")
}

func TestWhatIsInTheWayOfARestore(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	a.configure(c.repoConfig() + "[namespace.tight]\npath = \"tight\"\nmax_bytes = \"12K\"\n")
	c.sh(`cd a; mkdir home p; chown 1234:1234 home; head -c 8K /dev/urandom | tee ../want > tight/f; echo old > p/f; scoutctl archive -r .`)
	c.ctl("snapshot", "create", "a/p", "s")
	then := now()
	c.sh(`cd a; head -c 8K /dev/urandom > tight/f; echo new > p/f; mkdir -p home/ro/in; ln -s x home/ro/in/l
		chown -hR 1234:1234 home; chmod -R a-w home/ro; scoutctl archive -r .`)

	// The quota has no room for both versions.
	c.ctl("restore", "a/tight", "--as-of", then)
	c.sh(`cmp want a/tight/f`)

	// A user's folders may be closed to writing.
	c.asVisitor("restore", "a/home", "--as-of", then)
	c.wantText(c.sh(`ls a/home`), "")

	// What a restore removes is not for trash restore -r to put back in the restore's own folder.
	c.sh(`mkdir a/p/dir; echo late > a/p/dir/f; scoutctl archive -r a/p`)
	c.ctl("restore", "a/p", "--snapshot", "s")
	c.tryCtl("trash", "restore", "-r", "a")
	c.wantText(c.sh(`ls a; echo new > a/p/f; scoutctl archive -r a/p`), "home\np\ntight\n")

	// With no trash, a copy does not make a deletion safe.
	a.configure(c.repoConfig() + "[trash]\nkeep = \"0s\"\n")
	if r := c.tryCtl("restore", "a/p", "--snapshot", "s"); r.code != 0 || strings.Contains(r.stderr, "to undo") {
		t.Fatal(r)
	}
	c.wantText(c.sh(`cat a/p/f a/p.displaced-*/f`), "old\nnew\n")

	c.sh(`mv a/p.displaced-* a/q; mv repo away; echo fresh > a/q/f`)
	c.tryCtl("snapshot", "create", "a/q", "t")
	c.refused(c.tryCtl("restore", "a/q/f", "--snapshot", "t", "--to", "a/copy"), 1, "run scoutctl archive")
	c.sh(`mv away repo`)
}

func TestARestoreReliesOnNoLostCopy(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	agent := c.startAgent()
	c.sh(`mkdir a/p; echo old > a/p/f; scoutctl archive -r a/p`)
	then := now()
	c.sh(`echo new > a/p/f; echo only > a/p/extra; scoutctl archive -r a/p; find repo -type f -name '????????????????*' -delete`)
	a.configure(c.repoConfig() + "[[rule]]\ncopies = []\n")
	c.tryCtl("repo", "scrub", "a")
	agent.stop()
	if r := c.tryCtl("restore", "a/p", "--as-of", then); r.code != 1 || !strings.Contains(r.stderr, "a/p/f: the copy of its contents") {
		t.Fatal(r)
	}
	c.wantText(c.sh(`cat a/p/f a/p.displaced-*/extra`), "new\nonly\n")
}
