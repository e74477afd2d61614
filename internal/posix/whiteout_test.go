package posix_test

import (
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/testkit/sound"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (n tenant) whiteout(who posix.Caller, from, to string, mode posix.RenameMode) error {
	return n.Rename(n.t.Context(), who, n.at(from), n.at(to), mode|posix.RenameWhiteout)
}

func (n tenant) listing() (names []string) {
	n.walk(format.RootIno, "", func(p string, a posix.Attr) { names = append(names, fmt.Sprintf("%s %o %d", p, a.Mode, a.UID)) })
	slices.Sort(names)
	return names
}

func TestAWhiteoutIsCountedAndIndexed(t *testing.T) {
	c, a, b := twoTenants(t, "[namespace.ns]\npath = 'ns'\nmax_files = 5\n")
	user := posix.Caller{UID: 7, GID: 7}
	a.mkdir("ns/dir", "ns/sub")
	must(t, a.add(root, "ns/file", 1))
	must(t, a.add(root, "ns/victim", 2))
	before, err := a.Changes(t.Context(), posix.Query{Limit: 100})
	must(t, err)

	wantErr(t, "no replace", b.whiteout(user, "ns/file", "ns/victim", posix.RenameNoReplace), syscall.EEXIST)
	wantErr(t, "exchange", b.whiteout(user, "ns/file", "ns/victim", posix.RenameExchange), syscall.EINVAL)
	must(t, b.whiteout(user, "ns/file", "ns/file", posix.RenameReplace))
	must(t, b.whiteout(user, "ns/dir", "ns/sub/dir", posix.RenameNoReplace))
	wantErr(t, "over the quota", b.whiteout(user, "ns/file", "ns/new", posix.RenameReplace), syscall.EDQUOT)
	must(t, b.whiteout(user, "ns/file", "ns/victim", posix.RenameReplace))

	want := []string{"ns 40755 0", "ns/dir 20000 7", "ns/file 20000 7", "ns/sub 40755 0", "ns/sub/dir 40755 0", "ns/victim 100644 0"}
	if got := a.listing(); !slices.Equal(got, want) {
		t.Errorf("the tree is %q", got)
	}
	a.wantRecount("ns")
	page, err := a.Changes(t.Context(), posix.Query{After: before.Next, Limit: 100})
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
	sound.Check(t, c.Volume())
}

func TestAPowerCutLeavesAWhiteoutOnlyWithItsRename(t *testing.T) {
	c := testvol.New(t, 16, 8)
	n := tenant{c.Join(), t}
	must(t, n.add(root, "old", 1))
	must(t, n.Leave())
	cuts := make(chan *testvol.Cluster, 1000)
	n = tenant{c.JoinWatched(func(op testvol.Op) error {
		if op.Verb == testvol.Flush {
			cuts <- testvol.On(t, c.Disk.Crash(uint64(len(cuts))))
		}
		return nil
	}), t}
	must(t, n.whiteout(root, "old", "new", posix.RenameReplace))
	must(t, n.Leave())
	close(cuts)
	seen := map[string]bool{}
	for cut := range cuts {
		sound.Check(t, cut.Volume())
		seen[fmt.Sprint(tenant{cut.Join(), t}.listing())] = true
		cut.Stop()
	}
	if len(seen) != 2 || !seen["[old 100644 0]"] || !seen["[new 100644 0 old 20000 0]"] {
		t.Errorf("the cuts left %v", seen)
	}
}
