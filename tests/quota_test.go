package tests

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
)

type quotaRecord struct {
	Kind, Name, Path string
	ID               uint32
	Bytes, Files     int64
	MaxBytes         int64 `json:"max_bytes"`
}

func (c *cluster) wantErrno(what string, got, want error) {
	c.t.Helper()
	if !errors.Is(got, want) {
		c.t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// wantUse checks the first namespace.
func (n *node) wantUse(bytes, files int64) {
	n.c.t.Helper()
	if q := decode[quotaRecord](n.c, n.c.ctl("quota", "--json", n.dir))[0]; q.Kind != "namespace" || q.Bytes != bytes || q.Files != files {
		n.c.t.Fatalf("%s shows %+v, want %d bytes in %d files", n.name, q, bytes, files)
	}
}

func TestQuotasAcrossNodesTiersAndACrash(t *testing.T) {
	const mib = 1 << 20
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b")
	c.startAgent()
	c.sh(`mkdir -p a/p/alpha; head -c 3M /dev/urandom | tee old > a/p/alpha/old; stat a/p`)
	alpha := c.repoConfig() + "[quota.user.1234]\nmax_files = 2\n[quota.group.77]\nmax_bytes = '8K'\n[namespace.alpha]\npath = 'p/alpha'\n"
	a.configure(alpha + "max_bytes = '8M'\nmax_files = 3\n[namespace.beta]\npath = 'p/beta'")
	if links := c.sh(`stat -c %h a/p b/p`); links != "4\n4\n" {
		t.Errorf("with the new folder, link counts are %q", links)
	}

	c.ctl("archive", "a/p/alpha/old")
	c.ctl("release", "a/p/alpha/old")
	if r := c.run(shCommand(`dd if=/dev/zero of=b/p/alpha/new bs=1M count=9`)); !strings.Contains(r.stderr, "Disk quota exceeded") {
		t.Error(r)
	}
	a.wantUse(8*mib, 2)
	c.sh(`cmp old b/p/alpha/old`) // staging needs no room in the quota
	c.wantErrno("write", os.WriteFile(a.path("p/alpha/third"), []byte("x"), 0o644), syscall.EDQUOT)
	c.wantErrno("mkdir", os.Mkdir(a.path("p/alpha/fourth"), 0o755), syscall.EDQUOT)
	c.wantErrno("rename", os.Rename(b.path("p/alpha/new"), b.path("p/beta/new")), syscall.EXDEV)
	c.wantErrno("link", os.Link(b.path("p/alpha/new"), b.path("new")), syscall.EXDEV)
	c.wantErrno("rename above", os.Rename(b.path("p"), b.path("q")), syscall.EBUSY)
	if df := c.sh(`stat -f -c '%b %a %c %d' b/p/alpha`); df != "2048 0 3 0\n" {
		t.Errorf("statfs gives %q", df)
	}

	// What the crash undoes, it undoes in the count too.
	c.sh(`rm a/p/alpha/third; truncate -s 4M a/p/alpha/new; sync a/p/alpha/new; head -c 512K /dev/zero >> a/p/alpha/new`)
	a.kill()
	info, err := os.Stat(b.path("p/alpha/new"))
	c.must(err)
	b.wantUse(3*mib+info.Size(), 2)
	c.run(shCommand(`dd if=/dev/zero bs=512K count=9 >> b/p/alpha/new`))
	a.start().wantUse(8*mib, 2)
	c.wantErrno("after the crash", os.WriteFile(a.path("p/alpha/third"), []byte("x"), 0o644), syscall.EDQUOT)
	b.configure(alpha + "max_bytes = '9M'")
	a.write("p/alpha/third", "x")

	c.checkOwnersQuotas()
}

func (c *cluster) checkOwnersQuotas() {
	c.sh(`mkdir -m 777 a/tmp`)
	for _, script := range []string{
		`head -c 8K /dev/zero > a/tmp/1; chgrp 77 b/tmp/1; echo x > b/tmp/2; chgrp 77 b/tmp/2`,
		`echo x >> b/tmp/1`,
		`touch b/tmp/3`,
	} {
		attempt := shCommand(script)
		attempt.user = visitor
		if r := c.run(attempt); !strings.Contains(r.stderr, "Disk quota exceeded") {
			c.t.Error(r)
		}
	}
	var seen []string
	for _, q := range decode[quotaRecord](c, c.asVisitor("quota", "--json", "a")) {
		seen = append(seen, fmt.Sprintf("%s %d%s %d", q.Kind, q.ID, q.Path, q.Files))
	}
	if want := []string{"namespace 0p/alpha 3", "user 1234 2", "group 77 1", "group 1234 1"}; !slices.Equal(seen, want) {
		c.t.Errorf("a user sees %q, want %q", seen, want)
	}
	table := strings.Join(strings.Fields(c.ctl("quota", "b")), " ")
	if !strings.Contains(table, "namespace alpha 8M 9M 3 - ok p/alpha user root") || !strings.Contains(table, "12K - 2 2 full 1234") {
		c.t.Errorf("root sees %s", table)
	}
}
