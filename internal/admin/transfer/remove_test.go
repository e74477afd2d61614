package transfer

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

// sh runs a script with the source in $S and the destination in $D.
func (p *pair) sh(script string) string {
	p.t.Helper()
	cmd := exec.CommandContext(p.t.Context(), "bash", "-euc", script)
	cmd.Env = append(os.Environ(), "S="+p.src, "D="+p.dst, "LC_ALL=C")
	out, err := cmd.CombinedOutput()
	if err != nil {
		p.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

func (p *pair) mustCopy() *Counts {
	p.t.Helper()
	counts, err := p.copy()
	must(p.t, err)
	if len(p.failures) > 0 {
		p.t.Fatal(p.failures)
	}
	return counts
}

func (p *pair) wantNames(want string) {
	p.t.Helper()
	if got := p.sh(`find $D -mindepth 1 -printf '%P\n' | sort | xargs`); got != want {
		p.t.Fatalf("the copy has %q, want %q; the failures are %v", got, want, p.failures)
	}
}

func deleting(excluded ...string) func(*CopyOptions) {
	return func(o *CopyOptions) {
		o.Delete = true
		for _, pattern := range excluded {
			_ = o.Exclude.Set(pattern) // a bad one excludes nothing, which the test notices
		}
	}
}

// A blindTree lists a name, but says that it does not exist, or the reverse.
type blindTree struct {
	tree.Tree
	unlisted, unfound string
}

func (b blindTree) List(dir, prefix string, each func([]tree.Entry)) error {
	return b.Tree.List(dir, prefix, func(page []tree.Entry) {
		each(slices.DeleteFunc(page, func(e tree.Entry) bool { return e.Path == b.unlisted || e.Path == b.unfound }))
	})
}

func (b blindTree) ListPaths(dir string, each func([]string)) error {
	return b.Tree.ListPaths(dir, func(paths []string) {
		each(slices.DeleteFunc(paths, func(path string) bool { return path == b.unlisted }))
	})
}

func (b blindTree) Stat(paths []string) ([]tree.Entry, error) {
	page, err := b.Tree.Stat(paths)
	for i := range page {
		if page[i].Path == b.unfound {
			page[i] = tree.Entry{Path: b.unfound, Err: syscall.ENOENT}
		}
	}
	return page, err
}

// An unreadable tree fails each file of a read, but not the call.
type unreadable struct{ tree.Tree }

func (unreadable) Read(wants []tree.Want, _ []byte) ([]tree.Piece, error) {
	return slices.Repeat([]tree.Piece{{Err: syscall.EIO}}, len(wants)), nil
}

// A staleDirectory fails as one on NFS does whose server has lost it.
type staleDirectory struct {
	tree.Tree
	dir string
}

func (s staleDirectory) List(dir, prefix string, each func([]tree.Entry)) error {
	if dir == s.dir {
		return syscall.ESTALE
	}
	return s.Tree.List(dir, prefix, each)
}

func TestASourceThatCannotBeSeenIsNotTakenForAbsent(t *testing.T) {
	for name, c := range map[string]struct {
		wrap func(tree.Tree) tree.Tree
		want string
	}{
		"listed":    {func(t tree.Tree) tree.Tree { return unlistable{t, "dir"} }, "dir dir/f moved new"},
		"stale":     {func(t tree.Tree) tree.Tree { return staleDirectory{t, "dir"} }, "dir dir/f moved new"},
		"described": {func(t tree.Tree) tree.Tree { return undescribable{t} }, "dir dir/f moved"},
		"read":      {func(t tree.Tree) tree.Tree { return unreadable{t} }, "dir dir/f moved"},
		"found":     {func(t tree.Tree) tree.Tree { return blindTree{t, "-", "dir/f"} }, "dir dir/f dir/moved new"},
		"in a list": {func(t tree.Tree) tree.Tree { return blindTree{t, "dir/f", "-"} }, "dir dir/f dir/moved new"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			p.sh(`mkdir $S/dir; echo 1 > $S/dir/f; echo 2 > $S/moved`)
			p.mustCopy()
			p.sh(`mv $S/moved $S/dir; echo 3 > $S/new`)
			p.wrapA, p.vary = c.wrap, deleting()
			_, err := p.copy()
			must(t, err)
			p.wantNames(c.want)
		})
	}
}

// A refusing tree fails every change of one path, and every Sync if syncErr is set.
type refusing struct {
	tree.Tree
	path    string
	syncErr error
}

func (r refusing) Apply(changes []tree.Change, data []byte) (errs []error, err error) {
	for i := range changes {
		one := []error{syscall.ENOSPC}
		if changes[i].Path != r.path {
			one, err = r.Tree.Apply(changes[i:i+1], data)
		}
		if err != nil {
			return nil, err
		}
		errs = append(errs, one...)
	}
	return errs, nil
}

func (r refusing) Sync() error { return r.syncErr }

func TestAMovedFileKeepsItsOldCopyUntilTheNewOneIsDurable(t *testing.T) {
	for name, c := range map[string]struct {
		refusing
		want string
	}{
		"no room for the file":      {refusing{path: "dir/new"}, "dir old other"},
		"no room for its directory": {refusing{path: "dir"}, "old other"},
		"a failed flush":            {refusing{path: "-", syncErr: syscall.EIO}, "dir dir/new old other"},
		"another deletion fails":    {refusing{path: "other"}, "dir dir/new other"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			p.sh(`echo 1 | tee $S/old $S/other`)
			p.mustCopy()
			p.sh(`cd $S; mkdir dir; mv old dir/new; rm other`)
			p.vary = deleting()
			p.wrapB = func(inner tree.Tree) tree.Tree { return refusing{inner, c.path, c.syncErr} }
			if _, err := p.copy(); !errors.Is(err, c.syncErr) || err == nil && len(p.failures) == 0 {
				t.Fatalf("the copy gives %v, and the failures %v", err, p.failures)
			}
			p.wantNames(c.want)
		})
	}
}

func TestADirectoryThatIsSwappedDuringACopyLosesNothing(t *testing.T) {
	p := newPair(t)
	p.sh(`mkdir $S/dir; echo 1 > $S/dir/f`)
	p.mustCopy()
	p.sh(`echo 2 > $S/new`)
	swap := sync.OnceFunc(func() { p.sh(`mv $S/dir $S/elsewhere; mkdir $S/dir`) })
	p.wrapA = func(inner tree.Tree) tree.Tree {
		return hookedTree{inner, func(...string) error {
			swap() // the only batch is read once the walk is over
			return nil
		}}
	}
	p.vary = deleting()
	_, err := p.copy()
	must(t, err)
	p.wantNames("dir dir/f new")
}

func TestWhatIsRenamedAfterTheWalkKeepsItsCopy(t *testing.T) {
	p := newPair(t)
	p.sh(`mkdir $S/dir; echo 1 | tee $S/dir/f $S/file $S/gone $S/back`)
	p.mustCopy()
	p.sh(`rm $S/gone $S/back; echo 2 > $S/new`)
	rename := sync.OnceFunc(func() { p.sh(`cd $S; mv dir dir2; mv file file2; echo 3 > back`) })
	p.wrapA = func(inner tree.Tree) tree.Tree {
		return hookedTree{inner, func(...string) error {
			rename() // the only batch is read once the walk is over
			return nil
		}}
	}
	p.vary = deleting()
	_, err := p.copy()
	must(t, err)
	p.wantNames("back dir dir/f file new")
}

func TestDeletingFollowsNoSymlinkAndSparesWhatIsExcluded(t *testing.T) {
	p, outside := newPair(t), t.TempDir()
	p.sh(`mkdir $S/link; echo 1 | tee $S/link/f $S/{was-dir,guarded,skipped.keep} ` + outside + `/precious
		cd $D; ln -s ` + outside + ` link; mkdir -p was-dir/deep gone/deep held/deep guarded mnt/sub
		ln -s ` + outside + ` gone/deep/link; touch was-dir/deep/f {.,held/deep,guarded}/a.keep held/f mnt/sub/f`)
	before := snapshot(t, outside)
	p.vary = func(o *CopyOptions) {
		deleting("*.keep")(o)
		o.Mounts = []string{"mnt/sub"}
	}
	counts, err := p.copy()
	must(t, err)
	p.wantNames("a.keep guarded guarded/a.keep held held/deep held/deep/a.keep link link/f mnt mnt/sub mnt/sub/f was-dir")
	if !maps.Equal(before, snapshot(t, outside)) || counts.Deleted.Load() != 8 || len(p.failures) != 2 || p.failures["guarded"] == nil || !errors.Is(p.failures["mnt/sub"], errMounted) {
		t.Fatalf("deleted %d; the failures are %v", counts.Deleted.Load(), p.failures)
	}
}

func TestNothingMakesWayForASourceThatCannotBeRead(t *testing.T) {
	p := newPair(t)
	p.sh(`echo 1 > $S/x; mkdir $D/x; touch $D/x/f`)
	p.wrapA, p.vary = failingReads("@0"), deleting()
	_, err := p.copy()
	must(t, err)
	p.wantNames("x x/f")
}

func TestNothingMakesWayOnceAPartOfTheSourceIsUnknown(t *testing.T) {
	p := newPair(t)
	p.sh(`mkdir -p $S/sub/dir; echo 1 > $S/sub/dir/f`)
	p.mustCopy()
	p.sh(`cd $S; tar cf packed sub/dir; rm -r sub/dir; ln -s ../packed sub/dir`)
	p.wrapA, p.vary = func(inner tree.Tree) tree.Tree { return undescribable{inner} }, deleting()
	_, err := p.copy()
	must(t, err)
	p.wantNames("sub sub/dir sub/dir/f")
}

func TestADryRunListsWhatARunDoesAndChangesNothing(t *testing.T) {
	p := newPair(t)
	p.sh(`cd $S; mkdir kind gone; echo 1 | tee same grown mode first kind/f gone/f`)
	p.mustCopy()
	p.sh(`cd $S; rm -r kind gone; echo 2 | tee -a grown kind; chmod 600 mode; ln first second; mkdir new; : > new/f; ln new/f new/g; touch -d @5 .`)
	before := snapshot(t, p.dst)
	var got []string
	p.vary = func(o *CopyOptions) {
		o.Delete, o.DryRun = true, func(a Action) {
			p.mu.Lock()
			defer p.mu.Unlock()
			got = append(got, a.Path+" "+a.Kind)
		}
	}
	planned := p.mustCopy()
	slices.Sort(got)
	const want = ". update, gone delete, gone/f delete, grown copy, kind copy, kind delete, kind/f delete, mode update, new mkdir, new/f copy, new/g link, second link"
	if strings.Join(got, ", ") != want || !maps.Equal(before, snapshot(t, p.dst)) {
		t.Fatalf("got %q", got)
	}
	p.vary = deleting()
	figures := func(n *Counts) string {
		return fmt.Sprint(n.Files.Load(), n.Directories.Load(), n.Unchanged.Load(), n.Deleted.Load(), n.Bytes.Load(), n.Pending.Load())
	}
	if done := p.mustCopy(); figures(done) != figures(planned) {
		t.Fatalf("planned %s, and did %s", figures(planned), figures(done))
	}
	p.wantCopied()
}

// A caseless tree finds its lower-case names by any spelling.
type caseless struct{ tree.Tree }

func (c caseless) Stat(paths []string) ([]tree.Entry, error) {
	var lower []string
	for _, path := range paths {
		lower = append(lower, strings.ToLower(path))
	}
	return c.Tree.Stat(lower)
}

func TestACopyUnderAnotherCaseIsNotDeleted(t *testing.T) {
	p := newPair(t)
	p.sh(`echo 1 > $S/README; cp -p $S/README $D/readme; touch $D/extra`)
	p.wrapB, p.vary = func(inner tree.Tree) tree.Tree { return caseless{inner} }, deleting()
	p.mustCopy()
	p.wantNames("readme")
}

// A crowded tree lists many more names in its top than it has.
type crowded struct{ tree.Tree }

func (c crowded) ListPaths(dir string, each func([]string)) error {
	err := c.Tree.ListPaths(dir, each)
	for range maxCandidates / tree.PageEntries {
		each(slices.Repeat([]string{"crowd"}, tree.PageEntries))
	}
	return err
}

func TestALargeDirectoryLosesOnlyItsExtras(t *testing.T) {
	p := newPair(t)
	p.sh(`touch $S/kept $D/extra`)
	p.wrapB, p.vary = func(inner tree.Tree) tree.Tree { return crowded{inner} }, deleting()
	p.mustCopy()
	p.wantNames("kept")
}
