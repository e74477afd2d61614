package restore_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/restore"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A site is a volume with no repo, so its files are blank.
type site struct {
	testvol.PathFS
	cluster *testvol.Cluster
}

func newSite(t *testing.T) site {
	t.Parallel()
	return joined(t, testvol.New(t, 16, 8))
}

func joined(t *testing.T, c *testvol.Cluster) site {
	return site{testvol.PathFS{Node: c.Join(), T: t}, c}
}

func (s site) finish() {
	s.cluster.Stop()
	testcheck.Volume(s.T, s.cluster.Volume())
}

func (s site) must(err error) {
	s.T.Helper()
	if err != nil {
		s.T.Fatal(err)
	}
}

func (s site) touch(paths ...string) {
	s.T.Helper()
	for _, p := range paths {
		s.must(s.Add(inode.Caller{}, p, 0))
	}
}

func (s site) at(when time.Time) (history.Moment, error) {
	return s.Catalog.History.At(context.Background(), when)
}

func (s site) find(when time.Time, name string) *restore.Tree {
	s.T.Helper()
	m, err := s.at(when)
	s.must(errors.Join(err, m.Doubt))
	tree, err := restore.Find(s.T.Context(), s.Files.Maintenance(), m, name)
	s.must(err)
	return tree
}

func (s site) restore(tree *restore.Tree, o restore.Options) {
	s.T.Helper()
	o.Report = func(outcome restore.Outcome) error { return outcome.Err }
	s.must(tree.Restore(s.T.Context(), o))
}

// list describes a tree, with the mtimes of its directories.
func (s site) list(top string) (lines []string) {
	s.T.Helper()
	a, err := s.Stat(s.T.Context(), s.Ino(top))
	s.must(err)
	lines = []string{fmt.Sprint(a.Mtime.UnixNano())}
	s.Walk(a.Ino, "", func(name string, a inode.Attr) {
		lines = append(lines, fmt.Sprintf("%s %o %d %d", name, a.Mode, a.Nlink, a.Mtime.UnixNano()))
	})
	slices.Sort(lines)
	return lines
}

func (s site) wantList(top string, want []string) {
	s.T.Helper()
	if got := s.list(top); !slices.Equal(got, want) {
		s.T.Fatalf("%s is\n%s\nwant\n%s", top, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func (s site) wantNames(top, want string) {
	s.T.Helper()
	var names []string
	s.Walk(s.Ino(top), "", func(name string, _ inode.Attr) { names = append(names, strings.TrimPrefix(name, "/")) })
	slices.Sort(names)
	if got := strings.Join(names, " "); got != want {
		s.T.Fatalf("%s has %q, want %q", top, got, want)
	}
}

func TestADirectoryThatNodesShareIsRestoredExactly(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	other := testvol.PathFS{Node: s.cluster.Join(), T: t}
	s.Node.Node.Sharing.ShareAlways()
	other.Node.Node.Sharing.ShareAlways()
	s.Mkdir("d")
	dir := s.Ino("d")
	var moments []time.Time
	var lists [][]string
	for round := range 3 {
		for i := range 6 {
			_, err := []testvol.PathFS{s.PathFS, other}[i%2].Make(t.Context(), dir, fmt.Sprint(i%2, "x", round, i), fs.Spec{Mode: 0o644})
			s.must(err)
		}
		lists, moments = append(lists, s.list("d")), append(moments, time.Now())
	}
	if s.Node.Node.Counters().SharedChanges.Load() == 0 {
		t.Fatal("the directory was never shared")
	}
	for i, when := range moments {
		s.restore(s.find(when, "d"), restore.Options{To: fmt.Sprint("copy", i)})
		s.wantList(fmt.Sprint("copy", i), lists[i])
	}
}

func TestNamesThatGoDuringARestoreComeBackOnce(t *testing.T) {
	const files = 1200 // several pages
	s := newSite(t)
	defer s.finish()
	s.Mkdir("d")
	for i := range files {
		s.touch(fmt.Sprint("d/", i))
	}
	want, tree := s.list("d"), s.find(time.Now(), "d")
	reports := 0
	s.must(tree.Restore(t.Context(), restore.Options{To: "copy", Report: func(o restore.Outcome) error {
		reports++
		for i := 0; reports == 100 && i < files; i += 2 {
			s.must(s.Rm(fmt.Sprint("d/", i)))
		}
		return errors.Join(o.Err, s.Files.Sync(t.Context()))
	}}))
	s.wantList("copy", want)
}

func TestAnInterruptedRestoreCanBeRunAgain(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Mkdir("d", "d/e")
	s.touch("d/a", "d/b", "d/e/c")
	s.must(s.Ln("d/a", "d/e/a"))
	want, then := s.list("d"), time.Now()
	stop := errors.New("stop")
	for after, done := 1, false; !done; after++ {
		s.must(errors.Join(s.Rm("d/a"), s.Rm("d/e/a"), s.Mv("d/e", "d/f"), s.Mv("d/b", "d/e")))
		left := after
		err := s.find(then, "d").Restore(t.Context(), restore.Options{Report: func(restore.Outcome) error {
			left--
			if left == 0 {
				return stop
			}
			return nil
		}})
		done = !errors.Is(err, stop)
		s.restore(s.find(then, "d"), restore.Options{})
		s.wantList("d", want)
		s.wantNames(".", "d d/a d/b d/e d/e/a d/e/c")
	}
}

func TestARestoreReadsOnlyItsTree(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Mkdir("d")
	s.touch("d/a", "d/b")
	then := time.Now()
	s.must(s.Rm("d/a"))
	reads := func() uint64 {
		before := s.Node.Node.ItemsRead()
		s.restore(s.find(then, "d"), restore.Options{DryRun: true})
		return s.Node.Node.ItemsRead() - before
	}
	small := reads()
	for i := range 2000 {
		s.touch(fmt.Sprint(i))
		if i%2 == 0 {
			s.must(s.Rm(fmt.Sprint(i)))
		}
	}
	// The leader's own jobs read a few items meanwhile.
	if large := reads(); large > small+100 {
		t.Fatalf("it read %d items, and %d once the directory above had seen many changes", small, large)
	}
}

func TestOnlyTheLastBurstIsUndone(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Mkdir("d", "d/e", "d/old", "elsewhere")
	s.touch("d/earlier", "d/a", "d/moved", "d/e/b", "d/old/c")
	s.must(s.Rm("d/earlier"))
	s.Node.Node.RaiseSeq(format.SeqAt(time.Now().Add(history.BurstGap)))
	s.must(errors.Join(s.Rm("d/a"), s.Rm("d/e/b"), s.Rm("d/old/c"), s.Rmdir(t.Context(), s.Ino("d"), "e")))
	s.touch("d/young", "d/new")
	s.must(errors.Join(s.Rm("d/young"), s.Mv("d/moved", "elsewhere/moved"), s.Mv("d/old", "d/renamed"), s.Mv("d", "top")))

	tree, younger, err := restore.FindDeleted(t.Context(), s.Files.Maintenance(), "top")
	if err != nil || younger != 1 {
		t.Fatalf("%d younger names, %v", younger, err)
	}
	s.restore(tree, restore.Options{OnlyMissing: true})
	s.wantNames("top", "a e e/b new renamed renamed/c")
	if _, _, err := restore.FindDeleted(t.Context(), s.Files.Maintenance(), "elsewhere"); !errors.Is(err, history.ErrNoDeletions) {
		t.Fatal(err)
	}
}

func TestASnapshotKeepsOnlyItsOwnTree(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Mkdir("d", "other")
	s.touch("d/a", "other/b")
	want := s.list("d")
	m, err := s.Catalog.History.TakeSnapshot(t.Context(), "s", s.Ino("d"), "d")
	s.must(err)
	a, b := s.Ino("d/a"), s.Ino("other/b")
	for mode := range uint32(20) {
		s.must(errors.Join(s.Set("d/a", fs.AttrChange{Mode: &mode}), s.Set("other/b", fs.AttrChange{Mode: &mode})))
	}
	s.must(errors.Join(s.Mv("other/b", "d/b"), s.Rm("d/b")))
	s.Configure("[trash]\nkeep = \"0s\"\n")
	s.must(s.Files.Sync(t.Context()))
	s.must(s.Files.History.ExpireNow(t.Context()))

	s.must(s.Node.Node.ReadCommitted(t.Context(), func(snap node.Snapshot) error {
		for ino, want := range map[format.Ino]int{a: 1, b: 1} { // b's has the mtime that d had
			first := format.PastStateKey(ino, 0)
			if keys, err := inode.FirstKeys(snap, first, first.EndOfID(), 99); err != nil || len(keys) != want {
				t.Errorf("inode %d keeps %v, %v", ino, keys, err)
			}
		}
		return nil
	}))
	tree, err := restore.Find(t.Context(), s.Files.Maintenance(), m, "d")
	s.must(err)
	s.restore(tree, restore.Options{To: "copy"})
	s.wantList("copy", want)

	s.must(s.Catalog.History.RemoveSnapshot(t.Context(), "s", 0))
	if err := tree.Restore(t.Context(), restore.Options{To: "late", Report: func(restore.Outcome) error { return nil }}); !errors.Is(err, history.ErrNoSnapshot) {
		t.Fatalf("a restore that outlives its snapshot gives %v", err)
	}
}

func TestTheHistoryGivesWayWhenMetadataIsShort(t *testing.T) {
	t.Parallel()
	s := joined(t, testvol.New(t, 8, 4))
	defer s.finish()
	s.Mkdir("d")
	s.touch("d/kept", "churn")
	want, then := s.list("d"), time.Now()
	m, err := s.Catalog.History.TakeSnapshot(t.Context(), "s", s.Ino("d"), "d")
	s.must(errors.Join(err, s.Rm("d/kept")))
	noise, value := rand.NewChaCha8([32]byte{}), make([]byte, 60<<10)
	for range 200 { // more than the region holds
		_, _ = noise.Read(value)
		s.must(s.SetXattr(t.Context(), s.Ino("churn"), "user.x", value, 0))
	}
	if _, err := s.at(then); !errors.Is(err, history.ErrOutOfReach) || !strings.Contains(err.Error(), "to make room") {
		t.Fatal(err)
	}
	tree, err := restore.Find(t.Context(), s.Files.Maintenance(), m, "d")
	s.must(errors.Join(err, s.Rm("churn")))
	s.restore(tree, restore.Options{})
	s.wantList("d", want)
}

func TestTheHistoryOfAnOlderVolumeBeginsAtItsUpgrade(t *testing.T) {
	t.Parallel()
	c := testvol.On(t, faulty.NewDisk(25<<8))
	_, err := volume.Format(c.Disk.Attach(), volume.Layout{MetaBlocks: 16 << 8, Without: format.FeatureHistory})
	s := joined(t, c)
	defer s.finish()
	s.must(err)
	s.Mkdir("d")
	s.touch("d/old")
	before := time.Now()
	if _, err := s.at(before); !errors.Is(err, syscall.EOPNOTSUPP) {
		t.Fatal(err)
	}
	s.must(s.Leave())
	_, err = c.Volume().Upgrade()
	s.must(err)
	s.Node = c.Join()
	s.must(s.Catalog.History.Begin(t.Context()))
	if _, err := s.at(before); !errors.Is(err, history.ErrOutOfReach) {
		t.Fatal(err)
	}
	want, then := s.list("d"), time.Now()
	s.must(s.Mv("d/old", "d/new"))
	s.restore(s.find(then, "d"), restore.Options{})
	s.wantList("d", want)
}

func TestAClockThatRanAheadIsNotPassedOver(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Node.Node.RaiseSeq(format.SeqAt(time.Now().Add(time.Hour)))
	s.touch("f")
	after := time.Now()
	s.touch("g")
	s.must(s.Files.Sync(t.Context()))
	s.must(history.NewClockWatch(s.Catalog.History).Look(t.Context()))
	s.must(s.Node.Node.ReadCommitted(t.Context(), func(snap node.Snapshot) error {
		reach, err := history.ReadReach(snap)
		if reach.AheadTo < format.SeqAt(after.Add(time.Hour)) {
			t.Errorf("the reach is %+v", reach)
		}
		return err
	}))
	if m, err := s.at(after); err != nil || m.Doubt == nil {
		t.Fatalf("the moment is %+v, %v", m, err)
	}
}

func TestATreeThatHoldsANamespaceIsRestored(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Configure("[namespace.n]\npath = \"d/ns\"\n")
	s.Mkdir("d/ns/e", "d/z")
	s.touch("d/a", "d/ns/e/b", "d/ns/c", "d/z/y")
	want, then := s.list("d"), time.Now()
	for _, top := range []string{"d", ""} {
		s.Mkdir("d/ns/e/new")
		s.touch("d/ns/e/new/f")
		s.must(errors.Join(s.Mv("d/a", "d/a2"), s.Mv("d/ns/e/b", "d/ns/c"), s.Mv("d/z/y", "d/z/x")))
		s.restore(s.find(then, top), restore.Options{})
		s.wantList("d", want)
		s.wantNames(".", "d d/a d/ns d/ns/c d/ns/e d/ns/e/b d/z d/z/y")
	}
}

func TestFilesThatLeftWithTheirFolderAreNotLinkedBack(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Mkdir("d", "d/e", "outside")
	s.touch("d/a", "d/e/b", "d/shared")
	s.must(s.Ln("d/shared", "outside/shared"))
	then := time.Now()
	s.must(errors.Join(s.Mv("d/e", "e"), s.Mv("d", "bad"), s.Rm("bad/shared")))
	s.restore(s.find(then, "d"), restore.Options{})
	if s.Ino("d/a") == s.Ino("bad/a") || s.Ino("d/e/b") == s.Ino("e/b") {
		t.Error("a write to the restored tree would change the folder that was moved away")
	}
	if s.Ino("d/shared") != s.Ino("outside/shared") {
		t.Error("the hard link across the tree's edge has not come back")
	}
}

func TestAHeldFileIsForeseenAndLeavesItsOldNameRestorable(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Mkdir("d")
	s.touch("d/a")
	then := time.Now()
	s.Mkdir("d/e")
	s.must(errors.Join(s.Mv("d/a", "d/b"), s.Ln("d/b", "d/e/b")))
	_, err := retention.NewControl(s.Inodes).Hold(t.Context(), s.Ino("d/b"))
	s.must(err)
	for _, dryRun := range []bool{true, false} {
		var failed []string
		s.must(s.find(then, "d").Restore(t.Context(), restore.Options{DryRun: dryRun, Report: func(o restore.Outcome) error {
			if o.Err != nil {
				failed = append(failed, o.Below)
			}
			return nil
		}}))
		slices.Sort(failed)
		if !slices.Equal(failed, []string{"b", "e"}) {
			t.Errorf("with dry run %v, these failed: %q", dryRun, failed)
		}
	}
	s.wantNames("d", "a b e e/b")
}

func TestARestoreIsNoBurstOfDeletions(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Mkdir("d")
	then := time.Now()
	s.Mkdir("d/e")
	s.touch("d/a", "d/e/b")
	s.restore(s.find(then, "d"), restore.Options{})
	if _, _, err := restore.FindDeleted(t.Context(), s.Files.Maintenance(), ""); !errors.Is(err, history.ErrNoDeletions) {
		t.Fatal(err)
	}
}

func TestReplacedFilesDoNotAddUpAgainstAQuota(t *testing.T) {
	s := newSite(t)
	defer s.finish()
	s.Configure("[namespace.n]\npath = \"d\"\nmax_files = 4\n")
	s.touch("d/a", "d/b", "d/c")
	want, then := s.list("d"), time.Now()
	s.must(errors.Join(s.Rm("d/a"), s.Rm("d/b"), s.Rm("d/c")))
	s.touch("d/a", "d/b", "d/c")
	for _, name := range []string{"d/a", "d/b", "d/c"} {
		s.must(s.Set(name, fs.AttrChange{Size: new(uint64(9))}))
	}
	s.restore(s.find(then, "d"), restore.Options{})
	s.wantList("d", want)
}
