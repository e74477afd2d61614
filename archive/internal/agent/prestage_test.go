package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (s *site) awaitOnline(inos ...format.Ino) {
	s.Helper()
	for _, ino := range inos {
		s.await(fmt.Sprint("inode ", ino, " is online"), func() bool { return s.stat(ino).OfflineBytes == 0 })
	}
}

// queued returns a user's requests to stage.
func (s *site) queued(uid uint32) []format.Stage {
	s.Helper()
	stages, err := s.Catalog.StageQueue.After(s.ctx, format.Stage{UID: uid}, 1e6)
	s.must(err)
	return stages
}

func (s *site) awaitEmptyQueues() {
	s.Helper()
	s.await("the queues are empty", func() bool {
		users, err := s.Catalog.StageQueue.Users(s.ctx)
		s.must(err)
		return len(users) == 0
	})
}

func TestQueuedStagesOutliveAgentsAndFailuresAndGoByObject(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	leave := s.startAgent()
	inos := s.createMany(300, 100)
	for pack := range 3 { // neighbours lie in different packs
		s.archive(slices.DeleteFunc(slices.Clone(inos), func(ino format.Ino) bool { return int(ino%3) != pack })...)
	}
	s.release(inos...)
	leave()
	s.must(s.Catalog.StageQueue.Enqueue(s.ctx, 7, inos))
	s.must(s.Unlink(s.ctx, format.RootIno, "f0"))
	if runs := slices.CompactFunc(s.queued(7), func(a, b format.Stage) bool { return a.Affinity == b.Affinity }); len(runs) != 3 {
		t.Fatalf("the files of 3 packs are queued in %d runs", len(runs))
	}

	s.repos.beforeRead.set(func(context.Context, string) error { return errors.New("out of order") })
	leave = s.startAgent()
	s.await("all have failed", func() bool {
		return !slices.ContainsFunc(s.queued(7), func(q format.Stage) bool { return !strings.Contains(q.Cause, "out of order") })
	})
	leave()
	if left := len(s.queued(7)); left != len(inos)-1 {
		t.Fatalf("%d requests are left", left)
	}
	s.repos.beforeRead.set(nil)
	s.startAgent()
	s.startAgent()
	s.awaitEmptyQueues()
	for i, ino := range inos[1:] {
		s.expectState(ino, inode.StateArchived)
		s.expect(ino, random(uint64(i+1), 100))
	}
}

func TestAQueueHoldsUpNoOtherUserAndManyHoldUpNoReader(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	s.configure(s.repo("slow") + s.repo("quick") + never + "match = \"f*\"\ncopies = [\"slow\"]\n" + never + "copies = [\"quick\"]\n")
	s.tuning.stallTimeout = time.Hour
	s.startAgent()
	many, one, read := s.createMany(1000, 10), s.offline("one", []byte("1")), s.offline("read", []byte("2"))
	s.archive(many...)
	s.release(many...)
	s.repos.beforeRead.set(func(ctx context.Context, name string) error {
		if name == "slow" {
			return hang(ctx, name)
		}
		return nil
	})
	const users = 40
	s.must(s.Catalog.StageQueue.Enqueue(s.ctx, 1, many[users:]))
	s.await("the long queue is begun", func() bool { return s.repos.reads.Load() > 0 })
	s.must(s.Catalog.StageQueue.Enqueue(s.ctx, 2, []format.Ino{one}))
	s.awaitOnline(one)

	for i := range users {
		s.must(s.Catalog.StageQueue.Enqueue(s.ctx, uint32(100+i), many[i:i+1]))
	}
	s.await("the queues have all the fetches that they may", func() bool { return s.repos.reads.Load() > 16 })
	s.expect(read, []byte("2"))
}

func TestSchedulesRunOnceAndMakeUpALateRun(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	base := s.repo("cold") + never
	s.configure(base)
	leave := s.startAgent()
	s.startAgent()
	dir := s.mkdir(format.RootIno, "in")
	deep := s.mkdir(dir, "deep")
	wanted := []format.Ino{
		s.create(s.mkdir(format.RootIno, "tree"), "a", []byte("x")), s.create(dir, "b.dat", []byte("x")), s.create(deep, "listed", []byte("x")),
		s.create(format.RootIno, "list", []byte("missing\r\n/in/deep/listed\r\n")),
	}
	others := []format.Ino{s.create(dir, "b.txt", []byte("x")), s.create(deep, "c.dat", []byte("x")), s.create(format.RootIno, "last", []byte("x"))}
	s.archive(slices.Concat(wanted, others)...)
	s.release(slices.Concat(wanted, others)...)

	ago := func(d time.Duration) string {
		return fmt.Sprintf("[[prestage]]\nat = %q\n", time.Now().UTC().Add(-d).Format("15:04"))
	}
	base += ago(2*time.Hour) + "paths = [\"in\"]\n" + ago(10*time.Minute) + "paths = [\"tree\", \"gone\"]\nmatch = \"in/*.dat\"\nlist = \"list\"\n"
	s.configure(base)
	s.awaitOnline(wanted...)
	s.await("the run is recorded", func() bool {
		runs, err := s.Catalog.StageQueue.Runs(s.ctx)
		return err != nil || len(runs) == 1
	})
	s.awaitEmptyQueues()
	s.release(wanted...)

	leave()
	s.configure(base + ago(0) + "paths = [\"last\"]\n")
	s.awaitOnline(others[2])
	s.awaitEmptyQueues()
	for _, ino := range slices.Concat(wanted, others[:2]) {
		s.expectState(ino, inode.StateOffline)
	}
}

func TestAQueuedFileThatCannotFitCostsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 40)
	config := s.repo("cold") + never
	s.configure(config)
	leave := s.startAgent()
	ino := s.create(format.RootIno, "f", make([]byte, 24*mib))
	s.archive(ino)
	leave()
	s, _, _ = s.recovered(recovery.Options{Config: []byte(config)}) // on a smaller device
	s.startAgent()
	s.must(s.Catalog.StageQueue.Enqueue(s.ctx, 7, []format.Ino{ino}))
	s.await("it is refused", func() bool { return strings.Contains(s.queued(7)[0].Cause, "larger than the volume") })
	s.expectState(ino, inode.StateOffline)
	failed := s.queued(7)
	if !failed[0].Failed() || failed[0].Tries != 1 {
		t.Fatalf("it is still being tried: %+v", failed[0])
	}
	failed[0].Since = failed[0].Since.Add(-keepFailed)
	s.must(s.Catalog.StageQueue.Retry(s.ctx, failed))
	s.awaitEmptyQueues()
}

func TestAQueuedFileIsGivenUpOnlyIfItHasNoRoomByItself(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	leave := s.startAgent()
	// In the 6 MiB that will be left, two of these fit, but not together.
	large, first, second := s.offline("large", random(1, 8*mib)), s.offline("first", random(2, 4*mib)), s.offline("second", random(3, 4*mib))
	leave()
	ballast := s.create(format.RootIno, "ballast", nil)
	s.must(s.Tiering().SetPinned(s.ctx, ballast, true))
	s.must(s.Allocate(s.ctx, ballast, fs.Allocation{Length: 10 * mib}))
	s.must(s.Catalog.StageQueue.Enqueue(s.ctx, 7, []format.Ino{large, first, second}))
	tried := s.queued(7)
	for i := range tried {
		tried[i].Tries, tried[i].Due = maxDoublings, time.Now()
	}
	s.must(s.Catalog.StageQueue.Retry(s.ctx, tried))
	s.startAgent()
	s.await("all are settled", func() bool {
		return !slices.ContainsFunc(s.queued(7), func(q format.Stage) bool { return !q.Failed() })
	})
	if left := s.queued(7); len(left) != 1 || left[0].Ino != large || !strings.Contains(left[0].Cause, "does not fit") {
		t.Fatalf("given up: %+v", left)
	}
	s.unlink(format.RootIno, "ballast")
	s.must(s.Catalog.StageQueue.Enqueue(s.ctx, 7, []format.Ino{large}))
	s.awaitEmptyQueues() // which a second failure would prevent
}
