package tests

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// oddities adds to a tree what a tree of sources lacks.
const oddities = `cd "$1"
	mkdir -p empty/deeper shared; chmod 3775 shared; chown 12:34 shared
	ln -s ../nowhere dangling; mkfifo pipe; mknod null c 1 3; : > nothing
	echo odd > "$(printf 'not\377utf8')"; truncate -s 5M sparse; echo end >> sparse
	echo linked > linked; ln linked shared/twin; chown 56:78 linked; chmod 4750 linked
	setfattr -n user.colour -v blue linked empty; setfacl -m u:1234:rw sparse; setfacl -d -m g:77:rx shared`

// laterChanges come after the data has been archived.
const laterChanges = `cd "$1"
	mv heap shared/moved; mv linked renamed; rm -r ring; rm list/list_test.go
	chmod 600 list/list.go; chown -h 9:9 dangling; ln list/list.go third; mkdir late
	setfattr -x user.colour empty; setfattr -n user.shape -v round list; setfacl -b sparse`

func TestAVolumeIsRecoveredFromItsRepos(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	agent := c.startAgent()
	c.sh(`cp -a "$1" source; cp -a "$2" source/; chmod -R u+w source`, filepath.Join(goroot, "src", "container"), filepath.Join(goroot, "src", "encoding"))
	c.sh(oddities, "source")
	c.sh(`cp -a source a/tree; scoutctl archive -r a/tree; scoutctl release -r a/tree/list`)
	for _, tree := range []string{"source", "a/tree"} {
		c.sh(laterChanges+`; find . -type d -exec touch -d @1700000000.123456789 {} +`, tree)
	}
	a.write("not archived", "x")
	c.ctl("archive", "a/tree/renamed")
	same := func(n *node) {
		t.Helper()
		c.wantText(c.sh(`rsync -aHAXcn --delete --itemize-changes --modify-window=-1 source/ "$1/"`, n.path("tree")), "")
	}
	same(a)

	repos := func() string { return c.sh(`find repo -printf '%p %s %T@\n' | sort`) }
	agent.kill()
	before := repos()
	c.ctl("mkfs", "drill.img", "--size", "256M")
	c.wantText(c.ctl("recover", "drill.img", "--config", "scout.toml", "--drill"), "no copy  not archived\n")
	c.wantText(repos(), before)
	c.ctl("check", "drill.img")

	a.kill()
	c.must(os.Remove(c.image))
	c.must(os.RemoveAll(c.component(2)))
	c.image = c.path("new.img")
	c.ctl("mkfs", c.image, "--size", "256M")
	c.refused(c.tryCtl("recover", c.image), 2, "--config")
	r := c.tryCtl("recover", c.image, "--config", "scout.toml", "--json")
	if r.code != 0 || r.stdout != `{"path":"not archived","fate":"no_copy","lost":false}`+"\n" || !strings.Contains(r.stderr, "1 with no copy") {
		t.Fatal(r)
	}
	c.refused(c.tryCtl("recover", c.image, "--config", "scout.toml"), 1, "not empty")
	b := c.mount("b")
	c.newNode("heir", nodeOptions{agent: true}).start()
	c.wantStates(b.path("tree"), "offline")
	same(b)
	c.wantText(c.sh(`du -k b/tree/sparse | cut -f1`), "4\n")

	c.ctl("repo", "rebuild", b.dir, "--replace", "2")
	c.sh(`echo new > b/new; scoutctl archive b/new; scoutctl release b/new; scoutctl trash restore b/tree/ring/ring.go`)
	b.expect("new", "new\n")
	c.sh(`cmp b/tree/ring/ring.go "$1"`, filepath.Join(goroot, "src", "container", "ring", "ring.go"))
	c.ctl("repo", "gc", b.dir)
	c.ctl("repo", "scrub", b.dir)
}
