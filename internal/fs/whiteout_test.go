package fs_test

import (
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (n pathFS) whiteout(who inode.Caller, from, to string, mode fs.RenameMode) error {
	return n.As(who).Rename(n.T.Context(), n.At(from), n.At(to), mode|fs.RenameWhiteout)
}

func (n pathFS) listing() (names []string) {
	n.Walk(format.RootIno, "", func(p string, a inode.Attr) { names = append(names, fmt.Sprintf("%s %o %d", p, a.Mode, a.UID)) })
	slices.Sort(names)
	return names
}

func TestAWhiteoutIsCountedAndIndexed(t *testing.T) {
	c, a, b := twoNodes(t, "[namespace.ns]\npath = 'ns'\nmax_files = 5\n")
	user := inode.Caller{UID: 7, GID: 7}
	a.Mkdir("ns/dir", "ns/sub")
	must(t, a.Add(root, "ns/file", 1))
	must(t, a.Add(root, "ns/victim", 2))
	before, err := a.Query().Changes(t.Context(), changes.Query{Limit: 100})
	must(t, err)

	wantErr(t, "no replace", b.whiteout(user, "ns/file", "ns/victim", fs.RenameNoReplace), syscall.EEXIST)
	wantErr(t, "exchange", b.whiteout(user, "ns/file", "ns/victim", fs.RenameExchange), syscall.EINVAL)
	must(t, b.whiteout(user, "ns/file", "ns/file", fs.RenameReplace))
	must(t, b.whiteout(user, "ns/dir", "ns/sub/dir", fs.RenameNoReplace))
	wantErr(t, "over the quota", b.whiteout(user, "ns/file", "ns/new", fs.RenameReplace), syscall.EDQUOT)
	must(t, b.whiteout(user, "ns/file", "ns/victim", fs.RenameReplace))

	want := []string{"ns 40755 0", "ns/dir 20000 7", "ns/file 20000 7", "ns/sub 40755 0", "ns/sub/dir 40755 0", "ns/victim 100644 0"}
	if got := a.listing(); !slices.Equal(got, want) {
		t.Errorf("the tree is %q", got)
	}
	a.WantRecount("ns")
	page, err := a.Query().Changes(t.Context(), changes.Query{After: before.Next, Limit: 100})
	must(t, err)
	var changed []string
	for _, change := range page.Changes {
		changed = append(changed, fmt.Sprint(change.Path, " ", change.Deleted))
	}
	slices.Sort(changed)
	want = []string{"ns false", "ns/dir false", "ns/file false", "ns/sub false", "ns/sub/dir false", "ns/victim false", "ns/victim true"}
	if !slices.Equal(changed, want) {
		t.Errorf("the changes are %q", changed)
	}
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

func TestAPowerCutLeavesAWhiteoutOnlyWithItsRename(t *testing.T) {
	c := testvol.New(t, 16, 8)
	n := newPathFS(c.Join(), t)
	must(t, n.Add(root, "old", 1))
	must(t, n.Leave())
	cuts := make(chan *testvol.Cluster, 1000)
	n = newPathFS(c.JoinWatched(func(op testvol.Op) error {
		if op.Verb == testvol.Flush {
			cuts <- testvol.On(t, c.Disk.Crash(uint64(len(cuts))))
		}
		return nil
	}), t)
	must(t, n.whiteout(root, "old", "new", fs.RenameReplace))
	must(t, n.Leave())
	close(cuts)
	seen := map[string]bool{}
	for cut := range cuts {
		testcheck.Volume(t, cut.Volume())
		seen[fmt.Sprint(newPathFS(cut.Join(), t).listing())] = true
		cut.Stop()
	}
	if len(seen) != 2 || !seen["[old 100644 0]"] || !seen["[new 100644 0 old 20000 0]"] {
		t.Errorf("the cuts left %v", seen)
	}
}
