package leader_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// storedLog returns the last commit block on a disk, and how many commits its log adds.
func storedLog(t testing.TB, disk *faulty.Disk) (base format.Commit, records uint64) {
	t.Helper()
	v, err := volume.OnDevice(disk.Attach())
	must(t, err)
	base, err = v.LastCommit()
	must(t, err)
	last, _, err := v.ReadLog(base)
	must(t, err)
	return base, last.Number - base.Number
}

func fileName(i int) string { return fmt.Sprint("file", i) }

// expectFiles mounts what a crash has left, and requires the first files of fill.
func expectFiles(t *testing.T, image *faulty.Disk, count int) {
	t.Helper()
	c := testvol.On(t, image)
	testcheck.Volume(t, c.Volume())
	n := c.Join()
	for i := range count {
		expectFile(t, n, fileName(i), fileName(i))
	}
	finish(t, c)
}

// fill syncs files until the log has three records. It returns what a power cut would then leave.
func fill(t *testing.T) (image *faulty.Disk, files int) {
	t.Helper()
	c := newCluster(t)
	n := c.Join()
	for records := uint64(0); records < 3; files++ {
		_, err := put(t.Context(), n, fileName(files), []byte(fileName(files)))
		must(t, err)
		image = c.Disk.Crash(0)
		_, records = storedLog(t, image)
	}
	finish(t, c)
	return image, files
}

func TestAnyOneBlockOfTheLogMayBeBad(t *testing.T) {
	image, files := fill(t)
	base, _ := storedLog(t, image)
	for i := range blockdev.BlockNo(7) {
		damaged := image.Crash(0)
		damaged.Corrupt(base.Log.Start + i)
		expectFiles(t, damaged, files)
	}
}

func TestALostRecordIsRefusedUntilItIsRepaired(t *testing.T) {
	image, files := fill(t)
	base, _ := storedLog(t, image)
	image.Corrupt(base.Log.Start + 2)
	image.Corrupt(base.Log.Start + 3)
	c := testvol.On(t, image)
	if _, err := c.TryJoin(image.Attach()); err == nil || !strings.Contains(err.Error(), volume.ErrLogGap.Error()) {
		t.Fatalf("a node joins with %v", err)
	}
	lost := 0
	_, err := check.Run(t.Context(), c.Volume(), check.Options{Repair: true, AssumeIdle: true, Report: func(p check.Problem) {
		if p.Lost && p.Repair == "" {
			lost++
		}
	}})
	if err != nil || lost != 1 {
		t.Fatalf("the repair reports %d losses: %v", lost, err)
	}
	expectFiles(t, image.Crash(0), files-2)
	if _, err := c.Join().Lookup(t.Context(), format.RootIno, fileName(files-2)); !errors.Is(err, syscall.ENOENT) {
		t.Errorf("the file of the lost record: %v", err)
	}
	finish(t, c)
}

// failingReads returns a device on which every read of some blocks fails.
func failingReads(disk *faulty.Disk, bad blockdev.Extent, failure error) blockdev.Device {
	return testvol.Watch(disk.Attach(), func(op testvol.Op) error {
		if op.Verb == testvol.Read && op.Blocks.Start < bad.End() && bad.Start < op.Blocks.End() {
			return failure
		}
		return nil
	})
}

func TestUnreadableBlocksMatterOnlyWhereTheLogMayHaveARecord(t *testing.T) {
	image, _ := fill(t)
	base, records := storedLog(t, image)
	read := func(first blockdev.BlockNo, count uint64, failure error) (uint64, error) {
		v, err := volume.OnDevice(failingReads(image, blockdev.Extent{Start: base.Log.Start + first, Count: count}, failure))
		must(t, err)
		last, _, err := v.ReadLog(base)
		return last.Number - base.Number, err
	}
	// A medium error is damage, which a repair can drop. Any other failure may pass.
	for failure, want := range map[error]error{syscall.ENODATA: volume.ErrLogGap, syscall.EIO: syscall.EIO} {
		if got, err := read(16, base.Log.Count-16, failure); err != nil || got != records {
			t.Errorf("%v beyond the end: %d of %d records, %v", failure, got, records, err)
		}
		if got, err := read(1, 2, failure); err != nil || got != records {
			t.Errorf("%v in one copy of two records: %d of %d records, %v", failure, got, records, err)
		}
		for lost := range records {
			if got, err := read(2*blockdev.BlockNo(lost), 2, failure); !errors.Is(err, want) || errors.Is(err, volume.ErrLogGap) && got != lost {
				t.Errorf("%v in record %d: %d records, %v", failure, lost, got, err)
			}
		}
	}
}

func TestAMediumErrorInTheLogCanBeRepaired(t *testing.T) {
	image, files := fill(t)
	base, _ := storedLog(t, image)
	v, err := volume.OnDevice(failingReads(image, blockdev.Extent{Start: base.Log.Start + 4, Count: 2}, syscall.ENODATA))
	must(t, err)
	summary, err := check.Run(t.Context(), v, check.Options{Repair: true, AssumeIdle: true})
	if err != nil || summary.Repaired != 1 {
		t.Fatalf("the repair mends %d problems: %v", summary.Repaired, err)
	}
	expectFiles(t, image.Crash(0), files-1)
}

func TestAPowerCutWhileASuccessorFoldsTheLogLosesNothing(t *testing.T) {
	image, files := fill(t)
	var mu sync.Mutex
	var images []*faulty.Disk
	l := startLeader(t, options(t, testvol.Watch(image.Attach(), func(op testvol.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if op.Verb == testvol.Flush {
			images = append(images, image.Crash(uint64(len(images))))
		}
		return nil
	})))
	must(t, l.Close())
	for _, cut := range images {
		expectFiles(t, cut, files)
	}
}

// Two nodes take a directory from each other, through several logs' worth of commits.
func TestSmallCommitsWriteFewSegmentsAndReachTheOtherNode(t *testing.T) {
	const files = 300
	c := newCluster(t)
	var segments, records atomic.Int32
	count := func(op testvol.Op) error {
		switch op.Kind {
		case blockdev.KindSegment:
			segments.Add(1)
		case format.KindLog:
			records.Add(1)
		default:
		}
		return nil
	}
	nodes := []*testvol.Node{c.JoinWatched(count), c.JoinWatched(count)}
	for i := range files {
		_, err := put(t.Context(), nodes[i%2], fileName(i), []byte(fileName(i)))
		must(t, err)
		expectFile(t, nodes[1-i%2], fileName(i), fileName(i))
	}
	if records.Load() < files/2 || segments.Load() > files/2 {
		t.Errorf("%d commits wrote %d records and %d segments", files, records.Load(), segments.Load())
	}
	testvol.Await(t, "the idle log to be folded", func() bool {
		_, records := storedLog(t, c.Disk.Crash(0))
		return records == 0
	})
	testcheck.Volume(t, testvol.On(t, c.Disk.Crash(0)).Volume())
	finish(t, c)
}

func TestAFenceCommandThatIsStillInTheLogIsTheOneThatRuns(t *testing.T) {
	t.Parallel() // It waits out a lease.
	c, dir := newCluster(t), t.TempDir()
	survivor := c.Join()
	c.Options.Process = testvol.RemoteProcess
	lost := c.Join()
	configure := func(mark string) {
		must(t, survivor.StoreConfig(t.Context(), fmt.Appendf(nil, "[fence]\ncommand = [\"touch\", %q]\n", filepath.Join(dir, mark))))
	}
	configure("old")
	lost.Crash()
	var marks []os.DirEntry
	testvol.Await(t, "a fence command to run", func() bool {
		configure("new")
		time.Sleep(50 * time.Millisecond) // The log is then neither idle nor full.
		marks, _ = os.ReadDir(dir)
		return len(marks) > 0
	})
	if marks[0].Name() != "new" {
		t.Errorf("the %s command has run", marks[0].Name())
	}
	must(t, survivor.Leave())
}

func withItems(member, number uint64) *leaderpb.CommitRequest {
	items := []lsm.Item{{Key: format.OrphanKey(format.Ino(1000 + number)).Bytes(), Deleted: true}}
	return &leaderpb.CommitRequest{Member: member, Number: number, Items: lsm.Batch(nil).Append(items)}
}

func TestAPausedLeaderCannotAcknowledgeARecord(t *testing.T) {
	refused := 0
	for ops := range 5 {
		c, g := newCluster(t), newGate(-1)
		o := options(t, testvol.Watch(c.Disk.Attach(), g.pass))
		old := startLeader(t, o)
		member := old.admit(t)
		_, err := old.Commit(t.Context(), withItems(member, 1))
		must(t, err)
		g.shutAfter(ops)
		answer := make(chan error, 1)
		go func() {
			_, err := old.Commit(t.Context(), withItems(member, 2))
			answer <- err
		}()
		<-g.shut
		claim := claimOf(t, c, o.Nonce)
		next := startLeader(t, options(t, c.Disk.Attach()))
		adopted := storedState(t, c).Members[format.MemberID(member)].LastRequest == 2
		close(g.reopened)
		if err := <-answer; err != nil {
			refused++
		} else if !adopted {
			t.Errorf("after %d operations, the old leader acknowledged what its successor had not found", ops)
		}
		must(t, old.Close())
		g.checkLateWrites(t, c, claim)
		must(t, next.Close())
		testcheck.Volume(t, c.Volume())
	}
	if refused < 3 {
		t.Errorf("only %d pauses fell within the commit", refused)
	}
}

func TestTheLogDeclinesItemsWhenSpaceIsLowAndAStrayRepeatToo(t *testing.T) {
	c := newCluster(t)
	l := startLeader(t, options(t, c.Disk.Attach()))
	member := l.admit(t)
	reply, err := l.Commit(t.Context(), &leaderpb.CommitRequest{Member: member, Number: 1, Pools: []*leaderpb.PoolRequest{{Need: 1 << 20}}})
	must(t, err)
	other := l.admit(t)
	if declined, err := l.Commit(t.Context(), withItems(other, 1)); err != nil || !declined.GetDeclined() || declined.GetRoot().GetTakesItems() {
		t.Fatalf("with no free space: %v, %v", declined, err)
	}
	_, err = l.Commit(t.Context(), &leaderpb.CommitRequest{Member: member, Number: 2, Pools: []*leaderpb.PoolRequest{{Returned: reply.GetPools()[0].GetExtents()}}})
	must(t, err)
	for number, want := range []bool{true, false} {
		if reply, err := l.Commit(t.Context(), withItems(other, uint64(number+1))); err != nil || reply.GetDeclined() != want {
			t.Errorf("with free space again, request %d: %v, %v", number+1, reply, err)
		}
	}
	malformed := withItems(other, 3)
	malformed.Items = malformed.GetItems()[:5]
	if _, err := l.Commit(t.Context(), malformed); err == nil {
		t.Error("the log took items that cannot be read")
	}
	must(t, l.Close())
	testcheck.Volume(t, c.Volume())
}
