package erasure

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// inject has the repo's calls pass through faults.
func (f *fixture) inject(faults Faults) {
	f.folders.faults = faults
	f.folders.byPath.Clear()
}

func (f *fixture) putLacking(size, pieces int) stored {
	f.Helper()
	o := stored{id: repo.NewID(), data: make([]byte, size)}
	_, _ = f.random.Read(o.data)
	at, report, err := f.Put(f.Context(), o.id, bytes.NewReader(o.data))
	if err != nil || len(report.Faults) != pieces || report.Margin != f.marks.layout.Parity-pieces {
		f.Fatalf("put: %+v, %v; want %d pieces left out", report, err, pieces)
	}
	o.at = at
	found, err := f.Probe(f.Context(), o.id, o.at)
	if err != nil || !slices.Equal(found.BadPieces(), report.BadPieces()) {
		f.Fatalf("the write reports %v, and a probe %+v, %v", report.BadPieces(), found, err)
	}
	return o
}

func TestWritesGoOnDownToMinParity(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 4, 3)
	f.must(f.apply(f.configure("b{block}", 4, 3, "min_parity=1")))
	remountOne := f.unmount(1)
	one := f.putLacking(9*testCell, 1)
	remountTwo := f.unmount(5)
	two := f.putLacking(9*testCell, 2)
	remountThree := f.unmount(0)
	_, err := f.tryPut(1)
	f.want(err, repo.ErrUnavailable)
	if h, err := f.Health(t.Context()); err != nil || h.Writable || h.CanRepair(two.at, f.read(two).BadPieces()) {
		t.Fatalf("with three of seven away: %+v, %v", h, err)
	}
	remountThree()
	remountTwo()
	remountOne()
	for _, e := range f.wantEntries(2) {
		if !e.Degraded || e.Incomplete {
			t.Errorf("listed %+v", e)
		}
	}
	for _, o := range []stored{one, two} {
		f.must(f.repair(o))
		f.wantFaults(o, 0)
	}
	f.putLacking(1, 0)
}

func TestADiskThatFillsDuringAWriteCostsOnlyItsPiece(t *testing.T) {
	t.Parallel()
	for step := range int32(8) {
		f := newFixture(t, 2, 2)
		var writes atomic.Int32
		f.inject(func(folder string, writing bool) error {
			if writing && folder == f.block(2) && writes.Add(1) > step {
				return syscall.ENOSPC
			}
			return nil
		})
		f.read(f.putLacking(10*testCell, 1))
		f.wantEntries(1) // and no temporary file
	}
}

func TestAWholeObjectElsewhereIsPreferredToADegradedOne(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, 2)
	f.must(f.apply(f.configure("c{cap}/b{block}", 2, 2, "caps=2")))
	f.must(os.RemoveAll(f.dir + "/c0/b1"))
	for range 10 {
		f.putLacking(100, 0)
	}
	f.must(os.RemoveAll(f.dir + "/c1/b1"))
	f.putLacking(100, 1)
}

func TestAHungDiskIsWaitedForOnce(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, 2)
	var waits atomic.Int32
	f.inject(func(folder string, _ bool) error {
		if folder != f.block(0) {
			return nil
		}
		waits.Add(1)
		return repo.ErrTimeout
	})
	for range 5 {
		f.wantFaults(f.putLacking(3*testCell, 1), 1)
	}
	if waits.Load() != 1 {
		t.Fatalf("it was waited for %d times", waits.Load())
	}
}

func TestReadErrorsAreNeverAFinalLoss(t *testing.T) {
	t.Parallel()
	for _, cause := range []error{syscall.EIO, syscall.EMFILE, syscall.ESTALE, syscall.EACCES} {
		f := newFixture(t, 2, 1)
		o := f.put(100)
		rd := f.newReader(f.object(o))
		rd.faults, rd.worst = []error{cause, cause, nil}, 2
		if err := rd.classifyLoss(t.Context()); err == nil || repo.IsFinal(err) {
			t.Errorf("%v on disks that have their marks gives %v", cause, err)
		}
	}
}

func TestAPieceThatWasMissedWhileItsDiskWasAwayIsNotLost(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, 1)
	rd := f.newReader(f.object(f.put(100)))
	remount := f.unmount(0, 1)
	rd.checkTrailers(t.Context(), make([]bool, 3))
	rd.worst = 2
	remount()
	if err := rd.classifyLoss(t.Context()); err == nil || repo.IsFinal(err) {
		t.Fatal(err)
	}
}

func TestVerifyGivesTheBytesThroughDamage(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 3, 2)
	o := f.put(20*testCell + 5)
	f.must(os.Remove(f.piece(o, 0)))
	f.flip(f.piece(o, 2), alignment)
	var got bytes.Buffer
	if report, err := f.Verify(t.Context(), o.id, o.at, &got); err != nil || report.Margin != 0 || !bytes.Equal(got.Bytes(), o.data) {
		t.Fatalf("got %d bytes, %+v, %v", got.Len(), report, err)
	}
	f.flip(f.piece(o, 4), alignment)
	got.Reset()
	if _, err := f.Verify(t.Context(), o.id, o.at, &got); !repo.IsFinal(err) || !bytes.Equal(got.Bytes(), o.data[:3*testCell]) {
		t.Fatalf("got %d bytes and %v; want the first stripe and a loss", got.Len(), err)
	}
}

func TestRepairKeepsAPieceWhoseReplacementIsWrittenWrongly(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, 1)
	o := f.put(4 * testCell)
	f.flip(f.piece(o, 0), 0)
	before := f.contents(f.piece(o, 0))
	f.inject(func(folder string, _ bool) error {
		entries, _ := os.ReadDir(folder)
		for _, e := range entries {
			if info, err := e.Info(); err == nil && strings.HasSuffix(e.Name(), ".tmp") && info.Size() == int64(len(before)) {
				return os.WriteFile(folder+"/"+e.Name(), make([]byte, len(before)), fileMode)
			}
		}
		return nil
	})
	f.want(f.repair(o), repo.ErrCorrupt)
	if !bytes.Equal(f.contents(f.piece(o, 0)), before) {
		t.Fatal("the piece with one good stripe was replaced")
	}
}

func TestAListingSaysSoIfADegradedObjectCouldBeOutOfSight(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, 2)
	remount := f.unmount(0)
	f.putLacking(100, 1)
	remount()
	f.unmount(1, 2)
	var failure error
	for _, err := range f.List(t.Context()) {
		failure = errors.Join(failure, err)
	}
	f.want(failure, repo.ErrUnavailable)
}

// A listing that is given up closes folders that are still being read. The race detector tells if that is unsafe.
func TestAListingCanBeGivenUpAtAnyMoment(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, 1)
	f.put(100)
	for i := range 300 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*10*time.Microsecond)
		for _, err := range f.List(ctx) {
			if err != nil && ctx.Err() == nil {
				t.Error(err)
			}
		}
		cancel()
	}
}

func TestARepoThatHasLostEveryMarkIsAdopted(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"marks", "everything"} {
		f := newFixture(t, 2, 1)
		objects := []stored{f.put(100)}
		f.must(f.apply(f.configure("b{block}", 2, 2, "")))
		objects = append(objects, f.put(100))
		recorded := func(fn func(repo.Placement)) error {
			for _, o := range objects {
				fn(o.at)
			}
			return nil
		}
		for block := range 4 {
			if lost == "marks" {
				f.must(os.Remove(f.block(block) + "/" + markName))
			} else {
				f.must(os.RemoveAll(f.block(block)))
			}
		}
		f.must(driver.Adopt(t.Context(), f.cfg, testOwner, "2", recorded))
		if n, err := driver.CheckAdopt(t.Context(), f.cfg, testOwner, repo.AllBlocks, recorded); n != 3 || err != nil {
			t.Fatalf("%d left to adopt, %v", n, err)
		}
		f.must(driver.Adopt(t.Context(), f.cfg, testOwner, repo.AllBlocks, recorded))
		f.must(f.apply(f.cfg))
		for _, o := range objects {
			// Only a loss that is final has its files copied again.
			report, err := f.Verify(t.Context(), o.id, o.at, io.Discard)
			if lost == "marks" && (err != nil || report.Degraded()) || lost == "everything" && !repo.IsFinal(err) {
				t.Errorf("with %s lost: %+v, %v", lost, report, err)
			}
		}
		f.putLacking(100, 0)
	}
}

func TestFoldersOfAnotherArchiveWithoutMarksAreNotAdopted(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, 1)
	f.put(100)
	for block := range 3 {
		f.must(os.Remove(f.block(block) + "/" + markName))
	}
	otherArchive := repo.Identity{Archive: [16]byte{9}, Epoch: 1}
	err := driver.Adopt(t.Context(), f.cfg, otherArchive, repo.AllBlocks, func(func(repo.Placement)) error { return nil })
	if err == nil || !strings.Contains(err.Error(), "not empty") {
		t.Fatal(err)
	}
}
