package tests

import (
	"slices"
	"syscall"
	"testing"
)

// visitor is an ordinary user, with one supplementary group.
var visitor = &syscall.Credential{Uid: 1234, Gid: 1234, Groups: []uint32{77}}

func (c *cluster) tryAsVisitor(args ...string) result {
	c.t.Helper()
	o := ctlCommand(args...)
	o.user = visitor
	return c.run(o)
}

func (c *cluster) asVisitor(args ...string) string {
	c.t.Helper()
	r := c.tryAsVisitor(args...)
	if r.code != 0 {
		c.t.Fatal(r)
	}
	return r.stdout
}

func TestAnOrdinaryUserGetsWhatPermissionsAllow(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.startAgent()
	c.sh(`cd a; mkdir -m 700 closed; mkdir -m 711 blind
		for f in closed/f blind/f acl group own public secret; do echo x > $f; chmod 644 $f; done
		chmod 600 secret acl; setfacl -m u:1234:rw acl; chgrp 77 group; chmod 660 group; chown 1234 own; chmod 400 own
		scoutctl archive -r .`)

	for _, verb := range []string{"archive", "release", "stage"} {
		c.asVisitor(verb, "a/acl", "a/group", "a/own")
		c.refused(c.tryAsVisitor(verb, "a/secret"), 1, "permission denied")
		c.refused(c.tryAsVisitor(verb, "-r", "a/closed"), 1, "permission denied")
	}
	c.refused(c.tryAsVisitor("archive", "a/public"), 1, "permission denied")
	c.refused(c.tryAsVisitor("release", "a/public"), 1, "permission denied")
	c.wantStates("a", "archived")
	c.ctl("release", "-r", "a")
	c.asVisitor("stage", "a/public", "a/blind/f")
	c.refused(c.tryAsVisitor("stage", "a/secret"), 1, "permission denied")
	c.wantStates("a/blind", "archived")
	c.wantStates("a/secret", "offline")

	c.refused(c.tryAsVisitor("stat", "a/closed/f"), 1, "permission denied")
	c.refused(c.tryAsVisitor("stat", "a/closed/missing"), 1, "permission denied")
	c.refused(c.tryAsVisitor("ls", "a/blind"), 1, "permission denied")
	visible := []string{"acl", "blind", "closed", "group", "own", "public", "secret"}
	walk := shCommand(`cd a; scoutctl ls -r --json`)
	walk.user = visitor
	if r := c.run(walk); r.code != 1 {
		t.Error(r)
	} else {
		c.wantNames(fileNames(c, r.stdout), visible)
	}
	changes := changedNames(decode[changeRecord](c, c.asVisitor("changed", "--json", "a")))
	c.wantNames(slices.Sorted(slices.Values(changes)), append([]string{"."}, visible...))

	c.asVisitor("status", "a")
	c.asVisitor("sync", "a")
	c.asVisitor("config", "show", "a")
	c.refused(c.tryAsVisitor("config", "apply", "a", "scout.toml"), 1, "needs root")
	c.refused(c.tryAsVisitor("grow", "a"), 1, "needs root")
	c.refused(c.tryAsVisitor("fence", "a", "1"), 1, "needs root")
	c.refused(c.tryAsVisitor("check", c.image), 1, "permission denied")
}

func TestMountOptionsBindScoutctlToo(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	c.mount("private", "-o", "noallow_other").write("f", "x")
	c.refused(c.tryAsVisitor("changed", "private"), 1, "permission denied")
	c.refused(c.tryAsVisitor("ls", "private"), 1, "permission denied")

	c.mount("ro", "-o", "ro")
	c.asVisitor("ls", "ro")
	c.refused(c.tryCtl("release", "ro/f"), 1, "read-only")
	c.refused(c.tryCtl("grow", "ro"), 1, "read-only")
}

func TestAReadOnlyBindMountBindsScoutctlToo(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	c.sh(`mkdir bound; echo x > a/f; echo y > a/gone; scoutctl archive a/f a/gone; rm a/gone; mount --bind -o ro a bound`)
	defer c.sh(`umount bound`)
	for _, args := range [][]string{
		{"trash", "restore", "bound/gone"},
		{"cp", "a/f", "bound/new"},
		{"release", "bound/f"},
		{"pin", "bound/f"},
		{"unpin", "bound/f"},
		{"config", "apply", "bound", "scout.toml"},
		{"repo", "gc", "bound"},
		{"grow", "bound"},
	} {
		c.refused(c.tryCtl(args...), 1, "read-only")
	}
	c.sh(`scoutctl stage bound/f; scoutctl cp bound/f a/copy; scoutctl trash restore a/gone`)
	a.expect("gone", "y\n")
}
