package agent

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/upgrade"
	"github.com/scout-archive/scout/lock"
)

const (
	// syntheticDirs is how many directories the synthetic files were deleted from, and
	// syntheticTree how many of them from the first. The others share the rest.
	syntheticDirs = 20
	syntheticTree = 100
)

// A crowded site has three real packs to merge, and many objects that exist only as records. Each of
// those holds one file that is in the trash. No agent runs, so the site's own node does all the work.
type crowded struct {
	*site
	count int
	ids   []format.ObjectID
}

func newCrowded(t testing.TB, count int, without format.Features) crowded {
	s := crowded{site: newImageWithout(t, 16+int64(count)/128, without), count: count}
	ctx, cancel := context.WithCancel(context.Background()) // filling may outlast the site's own
	t.Cleanup(cancel)
	s.ctx = ctx
	s.join()
	s.configure(s.repo("cold") + never + noTrash)
	leave := s.startAgent()
	template := s.object(slices.Collect(maps.Keys(s.sparsePacks()))[0])
	leave()
	s.must(s.Catalog.Trash.Expire(s.ctx, trash.Expiry{Dropped: func(format.Label) error { return nil }}))
	s.configure(s.repo("cold") + never)
	s.ids = s.addSynthetic(count, template.Placement)
	return s
}

// addSynthetic writes the records as a recovery would. Neighbouring ids share a lock, which makes that quick.
func (s *site) addSynthetic(count int, placement []byte) (ids []format.ObjectID) {
	var dirs []format.Ino
	for i := range syntheticDirs {
		dirs = append(dirs, s.mkdir(format.RootIno, fmt.Sprint("d", i)))
	}
	first := uint64(time.Now().Add(-time.Hour).UnixNano())
	for i := range count {
		var id format.ObjectID
		binary.BigEndian.PutUint64(id[:], first+uint64(i))
		ids = append(ids, id)
		s.must(s.Catalog.Objects.Import(s.ctx, format.Object{ID: id, Repo: "cold", Placement: placement, Size: mib + kib}))
		ino, err := s.Node.Numbers.Next(false)
		s.must(err)
		dir := dirs[0]
		if i >= syntheticTree {
			dir = dirs[1+i%(syntheticDirs-1)]
		}
		s.must(s.Catalog.Backup.ImportInode(s.ctx, &backup.Import{
			BackupRecord: format.BackupRecord{Ino: format.Ino(ino)},
			Parts:        []format.Part{{Version: 1, Repo: "cold", End: mib, Last: true, Object: id, Runs: []format.Run{{Length: mib}}}},
			Trash:        []format.Trashed{{Version: 1, Size: mib, Mode: syscall.S_IFREG | 0o644, Parent: dir, Name: fmt.Sprint("s", i)}},
		}))
	}
	s.must(s.Node.Commits.Sync(s.ctx))
	return ids
}

func (s *site) repoStatus() *agentpb.RepoState {
	s.Helper()
	state, err := rpc.Last(Repos(s.Member).Status(s.ctx, &agentpb.UpkeepRequest{}))
	s.must(err)
	return state
}

// collectHere is mustCollect for a site that may have no agent.
func (s *site) collectHere(request *agentpb.CollectRequest) *agentpb.Collected {
	s.Helper()
	c, err := rpc.Last(Repos(s.Member).Collect(s.ctx, request))
	if err != nil || len(c.Problems) > 0 {
		s.Fatal(c, err)
	}
	return c
}

// restoreAll restores what is at or below a path, and returns how many files that was.
func (s *site) restoreAll(path string, below bool) (count int) {
	s.Helper()
	s.must(s.Trash().Search(s.ctx, trash.Scope{Paths: []string{path}, Below: below}, func(page []trash.Entry) error {
		for _, e := range page {
			if e.Path == path || below && strings.HasPrefix(e.Path, path+"/") {
				s.must(s.Trash().Restore(s.ctx, &e, e.Path))
				count++
			}
		}
		return nil
	}))
	return count
}

// routine passes each routine job to measure, which must run it once. Each job checks its own answer.
func (s crowded) routine(measure func(name string, job func())) {
	want := func(right bool, answer fmt.Stringer) {
		s.Helper()
		if !right {
			s.Fatal(answer)
		}
	}
	measure("status", func() {
		state := s.repoStatus()
		want(state.Objects > uint64(s.count)+3 && state.Degraded == 0 && state.Margin == 1, state)
	})
	measure("repack", func() {
		c := s.collectHere(repackRequest)
		want(c.Repacked.Objects == 3 && c.Written.Objects == 1, c)
	})
	s.collectHere(gcRequest) // a node's first gc lists the repo
	measure("idle-gc", func() {
		c := s.collectHere(gcRequest)
		want(c.Removed.Objects == 0, c)
	})
	for i := 0; i < 90; i += 10 {
		s.unlink(format.RootIno, fmt.Sprint("f", i))
	}
	s.expireReal()
	measure("gc", func() {
		c := s.collectHere(gcRequest)
		want(c.Removed.Objects == 1, c)
	})
	measure("rebuild", func() {
		last, err := rpc.Last(Repos(s.Member).Rebuild(s.ctx, &agentpb.UpkeepRequest{}))
		s.must(err)
		want(last.Summary.Error == "" && last.Summary.Objects == 0, last)
	})
	measure("restore", func() {
		if n := s.restoreAll(fmt.Sprint("d", 1+syntheticTree%(syntheticDirs-1), "/s", syntheticTree), false); n != 1 {
			s.Fatal(n, "files are restored")
		}
	})
	measure("restore-tree", func() {
		if n := s.restoreAll("d0", true); n != syntheticTree {
			s.Fatal(n, "files are restored")
		}
	})
	for _, id := range s.ids[:s.count/2] {
		s.must(s.Catalog.Objects.SetDamage(s.ctx, id, []uint8{1}, false))
	}
	s.must(s.Node.Commits.Sync(s.ctx))
	measure("status-degraded", func() {
		state := s.repoStatus()
		want(state.Degraded == uint64(s.count/2) && state.Margin == 0, state)
	})
}

// expireReal drops the parts of the real files, which are the newest in the trash, as if their time had come.
func (s crowded) expireReal() {
	s.must(s.Trash().Search(s.ctx, trash.Scope{Paths: strings.Fields("f0 f10 f20 f30 f40 f50 f60 f70 f80")}, func(page []trash.Entry) error {
		for _, e := range page {
			if !strings.HasPrefix(e.Path, "f") {
				continue
			}
			s.must(s.Inodes.Do(s.ctx, node.Removing, func(o inode.Op) error {
				if err := o.Lock(inode.Key(e.Ino), lock.Write); err != nil {
					return err
				}
				t, _, err := inode.ReadTrash(o.Tx, e.Ino, e.Version)
				if err == nil {
					_, err = o.Seq()
					o.DropTrash(e.Ino, t)
				}
				return err
			}))
			s.must(s.Catalog.Copies.Retire(s.ctx, e.Ino))
		}
		return nil
	}))
}

func TestRoutineJobsReadNoMoreOfALargerCatalogue(t *testing.T) {
	t.Parallel()
	const small, large = 1100, 3300
	reads := map[string][]uint64{}
	for _, count := range []int{small, large} {
		s := newCrowded(t, count, 0)
		s.routine(func(name string, job func()) {
			before := s.Node.ItemsRead()
			job()
			reads[name] = append(reads[name], s.Node.ItemsRead()-before)
		})
	}
	t.Log(reads)
	for name, n := range reads {
		// What the node has cached and its own sweeps make a small difference.
		if n[1] > n[0]+(large-small)/5 {
			t.Errorf("%s reads %d items among %d objects, and %d among %d", name, n[0], small, n[1], large)
		}
	}
}

func TestRoutineJobsGiveTheSameAnswersWithoutTheIndex(t *testing.T) {
	t.Parallel()
	newCrowded(t, 200, format.AllFeatures).routine(func(_ string, job func()) { job() })
}

// BenchmarkCatalogue times the routine jobs among 100,000 objects and among a million, or among
// SCOUT_BENCH_OBJECTS, with the indexes and on a volume of format 1. It also counts the items that they read.
func BenchmarkCatalogue(b *testing.B) {
	for size := range strings.SplitSeq(cmp.Or(os.Getenv("SCOUT_BENCH_OBJECTS"), "100000,1000000"), ",") {
		count, err := strconv.Atoi(size)
		if err != nil || count < 2*syntheticTree {
			b.Fatalf("SCOUT_BENCH_OBJECTS must be numbers from %d up, with commas between them", 2*syntheticTree)
		}
		b.Run(size+"/indexed", func(b *testing.B) { benchmarkRoutine(b, count, 0) })
		b.Run(size+"/format1", func(b *testing.B) { benchmarkRoutine(b, count, format.AllFeatures) })
	}
}

func benchmarkRoutine(b *testing.B, count int, without format.Features) {
	for b.Loop() {
		s := newCrowded(b, count, without)
		s.routine(func(name string, job func()) {
			before, began := s.Node.ItemsRead(), time.Now()
			job()
			b.ReportMetric(time.Since(began).Seconds()*1000, name+"-ms")
			b.ReportMetric(float64(s.Node.ItemsRead()-before), name+"-items")
		})
	}
}

func TestGCListsALargeRepoOnlyForAReason(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	leave := s.startAgent()
	s.addSynthetic(1000, []byte("nowhere"))
	automatic := &agentpb.CollectRequest{Strays: true, Automatic: true}
	want := func(request *agentpb.CollectRequest, listed bool, when string) {
		t.Helper()
		before := s.repos.lists.Load()
		s.mustCollect(request)
		if got := s.repos.lists.Load() > before; got != listed {
			t.Fatalf("%s, listed is %v", when, got)
		}
	}
	want(automatic, true, "at first")
	want(gcRequest, false, "just after a listing")
	want(&agentpb.CollectRequest{Strays: true, ListAll: true}, true, "when told to")

	s.repos.afterPut.set(failWith(syscall.EIO))
	ino := s.create(format.RootIno, "f", []byte("x"))
	if failures, err := s.Agents.Archive(s.ctx, []format.Ino{ino}); err != nil || failures[0] == nil {
		t.Fatal(failures, err)
	}
	s.unlink(format.RootIno, "f")
	want(automatic, false, "unasked after a failed write")
	want(gcRequest, true, "asked after a failed write")
	want(gcRequest, false, "once that has been removed")

	s.must(s.Catalog.Objects.EditUpkeep(s.ctx, "cold", func(u *format.Upkeep) { u.Listed.Began = time.Now().AddDate(0, 0, -31) }))
	want(automatic, true, "after a month")
	leave()
	s.startAgent()
	want(automatic, true, "on a new node")
	want(automatic, false, "on that node again")
}

func TestAnAgentIndexesAnUpgradedVolume(t *testing.T) {
	t.Parallel()
	old := newImageWithout(t, 16, format.AllFeatures)
	use := func(name string, fn func(s *site)) {
		t.Run(name, func(t *testing.T) {
			s := newImage(t, 16)
			s.dir, s.image = old.dir, old.image
			s.join()
			s.startAgent()
			fn(s)
		})
	}
	use("before", func(s *site) {
		s.configure(s.repo("cold") + never)
		s.sparsePacks()
	})
	_, err := upgrade.Device(old.ctx, old.image, upgrade.Options{})
	old.must(err)
	use("after", func(s *site) {
		s.await("the index is complete", func() bool {
			indexed, err := s.Catalog.Objects.IsIndexed(s.ctx)
			s.must(err)
			return indexed
		})
		if n := s.restoreAll("f1", false); n != 1 {
			s.Fatal(n, "files are restored")
		}
		s.configure(s.repo("cold") + never + noTrash)
		if c := s.mustCollect(repackRequest); c.Repacked.Objects != 3 {
			s.Fatal(c)
		}
	})
}

func TestRepackReadsTheTableOfAFullPackOfTinyFilesOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	s.archive(s.createMany(30, 1)...)
	for run, want := range []uint64{1, 0} {
		if c := s.mustCollect(repackRequest); c.Seen != want || c.Repacked.Objects != 0 {
			t.Fatalf("run %d: %v", run, c)
		}
	}
	for i := range 25 {
		s.unlink(format.RootIno, fmt.Sprint("f", i))
	}
	if c := s.mustCollect(repackRequest); c.Repacked.Objects != 1 {
		t.Fatal(c)
	}
}
