package tests

import (
	"slices"
	"strings"
	"syscall"
	"testing"
)

// changeRecord is the output of scoutctl changed --json.
type changeRecord struct {
	pathRecord
	Cursor, Type string
	Ino          uint64
	Deleted      bool
}

func (n *node) changed(flags ...string) []changeRecord {
	n.c.t.Helper()
	return decode[changeRecord](n.c, n.c.ctl(append([]string{"changed", "--json", n.dir}, flags...)...))
}

func changedNames(changes []changeRecord) (names []string) {
	for _, c := range changes {
		names = append(names, c.name())
	}
	return names
}

// cursor returns the cursor that the text form offers.
func (n *node) cursor() string {
	n.c.t.Helper()
	r := n.c.tryCtl("changed", n.dir)
	_, cursor, found := strings.Cut(strings.TrimSpace(r.stderr), "--since ")
	if r.code != 0 || !found {
		n.c.t.Fatal(r)
	}
	return cursor
}

func TestChangedTellsDeletionsAndContents(t *testing.T) {
	c, a, b := pair(t)
	c.sh(`mkdir a/d; for f in gone kept moded moved written; do echo x > a/d/$f; done`)
	ino, since := c.statFile("b/d/gone").Ino, b.cursor()
	c.wantNames(changedNames(a.changed("--since", since)), nil)

	c.sh(`rm a/d/gone; chmod 600 b/d/moded; mv a/d/moved a/here; echo y >> b/d/written`)
	changes := a.changed("--since", since)
	c.wantNames(slices.Sorted(slices.Values(changedNames(changes))), []string{".", "d", "d/gone", "d/moded", "d/written", "here"})
	for _, change := range changes {
		if gone := change.Path == "d/gone"; change.Deleted != gone || gone && (change.Ino != ino || change.Type != "file") {
			t.Errorf("%+v", change)
		}
	}
	c.wantNames(changedNames(b.changed("--data", "--since", since)), []string{"d/written"})
	if text := c.ctl("changed", "b/d", "--since", since); !strings.Contains(text, "d/gone\tdeleted\n") {
		t.Errorf("the text form does not mark the deletion:\n%s", text)
	}
}

func TestChangedPagesAndFollows(t *testing.T) {
	c, a, b := pair(t)
	c.sh(`for i in $(seq 15); do echo x > a/a$i; echo x > b/b$i; done; rm a/a7`)
	var paged []string
	for page := a.changed("--limit", "7"); len(page) > 0; page = b.changed("--limit", "7", "--since", page[len(page)-1].Cursor) {
		if paged = append(paged, changedNames(page)...); len(page) != 7 && len(paged) != 31 {
			t.Fatalf("a page of %d, with %d so far", len(page), len(paged))
		}
	}
	c.wantNames(paged, changedNames(a.changed()))

	follower := c.spawn("follower", ctlCommand("changed", "--follow", "--data", "--since", b.cursor(), b.dir))
	for _, name := range []string{"first", "second"} {
		a.write(name, "x")
		c.eventually("--follow to show "+name, func() bool { return strings.Contains(follower.log(), name+"\n") })
	}
	follower.signal(syscall.SIGINT)
	if follower.wait() != 0 || !strings.HasPrefix(follower.log(), "first\nsecond\ncontinue with --since ") {
		t.Errorf("--follow ended with %v after:\n%s", follower.cmd.ProcessState, follower.log())
	}

	follower = c.spawn("follower", ctlCommand("changed", "--follow", b.dir))
	c.eventually("--follow to start", func() bool { return follower.log() != "" })
	b.stop()
	if follower.wait() != 1 || !strings.Contains(follower.log(), "scoutd stopped") {
		t.Errorf("without its node, --follow ended with %v after:\n%s", follower.cmd.ProcessState, follower.log())
	}
}

func TestChangedRefusesWrongCursors(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, stranger := c.mount("a"), newCluster(t, clusterOptions{}).mount("a")
	good := a.cursor()
	for _, bad := range []string{"nonsense", "12", "\xff\n", good[:len(good)-2], "z" + good} {
		c.refused(c.tryCtl("changed", a.dir, "--since", bad), 1, "malformed cursor")
	}
	c.refused(c.tryCtl("changed", a.dir, "--since", stranger.cursor()), 1, "from another volume")
}
