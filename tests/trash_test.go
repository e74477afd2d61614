package tests

import (
	"fmt"
	"strings"
	"testing"
)

type trashRecord struct {
	pathRecord
	ID, Reason string
	Size       uint64
}

func (c *cluster) wantTrash(listing, want string) []trashRecord {
	c.t.Helper()
	records, got := decode[trashRecord](c, listing), ""
	for _, r := range records {
		got += fmt.Sprintf("%s %s %d\n", r.name(), r.Reason, r.Size)
	}
	c.wantText(got, want)
	return records
}

func TestTheTrashGivesBackFilesAndTrees(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b")
	c.startAgent()
	c.sh(`cd a; mkdir -p d/e home; chmod 751 d; chown 5:6 d; chown 1234 home
		echo one > d/e/f; echo two > d/g; echo first > notes; echo mine > home/own; chown 1234 home/own; setfacl -m u:9:r d/g
		scoutctl archive -r .; scoutctl release d/g; find d | sort | xargs getfacl > ../acls; stat -c '%n %y' d/g d/e/f > ../times
		rm d/e/f d/g; rm -r d; echo second > notes; scoutctl archive notes; echo third > notes; rm home/own`)
	const all = "d/e/f deleted 4\nd/g deleted 4\nnotes overwritten 6\nnotes overwritten 7\nhome/own deleted 5\n"
	records := c.wantTrash(c.ctl("trash", "ls", "--json", b.dir), all)
	c.wantTrash(c.asVisitor("trash", "ls", "--json", b.dir), "home/own deleted 5\n")
	c.wantTrash(c.ctl("trash", "ls", "--json", "b/d/e"), "d/e/f deleted 4\n")
	c.wantTrash(c.ctl("trash", "ls", "--json", "b/note"), "")
	c.wantText(c.ctl("repo", "gc", b.dir), "cold: nothing to do\n")

	c.refused(c.tryCtl("trash", "restore", "b/notes"), 1, "--to")
	c.refused(c.tryCtl("trash", "restore", "b/d"), 1, "pass -r")
	c.refused(c.tryAsVisitor("trash", "restore", "b/d/g"), 1, "not in the trash")
	c.refused(c.tryAsVisitor("trash", "restore", "b/home/own", "--to", "b/own"), 1, "permission denied")
	c.refused(c.tryAsVisitor("repo", "gc", b.dir), 1, "permission denied")
	c.asVisitor("trash", "restore", "b/home/own")
	c.ctl("trash", "restore", "-r", "b/d", "b/d/e", "b/d/g", "b/d/g")
	c.ctl("trash", "restore", "b/notes", "--id", records[2].ID, "--to", "b/old/notes")
	for name, contents := range map[string]string{"d/e/f": "one\n", "d/g": "two\n", "home/own": "mine\n", "notes": "third\n", "old/notes": "first\n"} {
		a.expect(name, contents)
	}
	c.sh(`cd a; find d | sort | xargs getfacl | diff - ../acls; stat -c '%n %y' d/g d/e/f | diff - ../times`)
	c.wantTrash(c.ctl("trash", "ls", "--json", a.dir), "notes overwritten 7\n")
	c.ctl("trash", "restore", "b/notes", "--to", "b/home")
	a.expect("home/notes", "second\n")

	a.configure(c.repoConfig() + "[trash]\nkeep = \"0s\"\n")
	c.sh(`rm -r a/*`)
	c.wantTrash(c.ctl("trash", "ls", "--json", a.dir), "")
	if dry, wet := c.ctl("repo", "gc", "--dry-run", a.dir), c.ctl("repo", "gc", a.dir); !strings.HasPrefix(dry, "cold: would remove 2 objects") ||
		wet != strings.Replace(dry, "would remove", "removed", 1) {
		t.Fatalf("a dry run says %q, and a real one %q", dry, wet)
	}
	c.wantText(c.ctl("repo", "repack", a.dir), "cold: nothing to do\n")
}

func TestTheTrashShowsUsersOnlyWhatWasAndIsInTheirReach(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	c.sh(`cd a; mkdir home closed blind; chown 1234 home
		for f in home/own home/given home/gone closed/f blind/f; do echo secret > $f; done; chown 1234 home/own closed/f blind/f; scoutctl archive -r .
		for f in home/own home/given home/gone; do echo public > $f; chown 1234 $f; done; rm home/gone closed/f blind/f; chmod 700 closed`)
	a.configure(c.repoConfig() + "[namespace.blind]\npath = \"blind\"\nbatch = [\"wm\", \"rd\"]\n")
	c.wantTrash(c.asVisitor("trash", "ls", "--json", a.dir), "home/own overwritten 7\n")
	c.refused(c.tryAsVisitor("trash", "restore", "a/home/given", "--to", "a/home/x"), 1, "not in the trash")
	c.wantTrash(c.ctl("trash", "ls", "--json", a.dir), "home/own overwritten 7\nhome/given overwritten 7\nhome/gone deleted 7\nclosed/f deleted 7\n")
}
