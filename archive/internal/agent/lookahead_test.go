package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	objectDelay = 200 * time.Millisecond
	// workPerFile is what a job does between two files.
	workPerFile = 40 * time.Millisecond
)

// withOwnObjects makes offline files with an object each, whose contents are random(i, 5000).
func (s *site) withOwnObjects(count int) (inos []format.Ino) {
	s.configure(s.repo("cold", "pack_below = 0") + never)
	inos = s.createMany(count, 5000)
	s.archive(inos...)
	s.release(inos...)
	return inos
}

func (s *site) slowRepos() {
	s.repos.beforeRead.set(func(ctx context.Context, _ string) error {
		sleep(ctx, objectDelay)
		return nil
	})
}

func (s *site) stageAhead(files uint32, idle time.Duration, inos []format.Ino) {
	s.Helper()
	s.must(s.Catalog.StageQueue.Extend(s.ctx, format.StageList{ID: 1, Ahead: files, Idle: idle, Since: time.Now()}, inos))
}

func (s *site) awaitNoLists() {
	s.Helper()
	s.await("the list is gone", func() bool {
		lists, err := s.Catalog.StageQueue.Lists(s.ctx)
		s.must(err)
		return len(lists) == 0
	})
}

func (s *site) touch(ino format.Ino) {
	s.Helper()
	f, _, err := s.Open(s.ctx, ino)
	s.must(err)
	s.must(f.Close(s.ctx))
}

// readInOrder is a job. It returns how many of its reads had to wait, and how long they all took.
func (s *site) readInOrder(inos []format.Ino) (waits int, took time.Duration) {
	for i, ino := range inos {
		start := time.Now()
		f, a, err := s.Open(s.ctx, ino)
		s.must(err)
		if a.OfflineBytes > 0 {
			waits++
		}
		s.must(errors.Join(s.compare(ino, 0, random(uint64(i), 5000)), f.Close(s.ctx)))
		took += time.Since(start)
		time.Sleep(workPerFile)
	}
	return waits, took
}

func TestAJobSeldomWaitsForAListThatIsStagedAhead(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.startAgent()
	inos := s.withOwnObjects(60)
	s.slowRepos()
	s.stageAhead(24, time.Hour, inos)
	s.awaitOnline(inos[:24]...)
	if waits, _ := s.readInOrder(inos); waits*10 >= len(inos) {
		t.Fatalf("%d of %d reads waited", waits, len(inos))
	}
	s.awaitNoLists()
}

func TestTheWindowFollowsTheReaderAndOutlivesTheAgent(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	leave := s.startAgent()
	inos := s.withOwnObjects(30)
	const ahead = 4
	var begun atomic.Int32
	s.repos.beforeRead.set(func(context.Context, string) error {
		begun.Add(1)
		s.await("the whole window is being fetched", func() bool { return begun.Load() >= ahead-1 })
		return nil
	})
	time.Sleep(2 * time.Millisecond) // a list's start is stored to the millisecond, and creating a file opens it
	// That the first file is opened says nothing of its second place.
	s.stageAhead(ahead, time.Hour, slices.Insert(slices.Clone(inos), 2, inos[0]))
	wantWindowBefore := func(end int) {
		t.Helper()
		s.awaitOnline(inos[end-1])
		time.Sleep(5 * testPoll / 2)
		s.expectState(inos[end], inode.StateOffline)
	}
	wantWindowBefore(3)
	s.touch(inos[0])
	wantWindowBefore(4)
	s.touch(inos[25]) // someone else
	s.touch(inos[3])
	wantWindowBefore(8)

	leave()
	s.touch(inos[14])
	s.touch(inos[15])
	s.startAgent()
	wantWindowBefore(20)
	s.expectState(inos[10], inode.StateOffline)
	s.must(s.Catalog.StageQueue.DropList(s.ctx, 1))
	s.awaitNoLists()
}

func TestAListIsGivenUpAndTakesOnlyItsShareOfTheDevice(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	inos := []format.Ino{s.offline("huge", random(0, 6*mib))}
	for i := range 3 {
		inos = append(inos, s.offline(fmt.Sprint("f", i), random(1, 2*mib)))
	}
	time.Sleep(2 * time.Millisecond)
	long := slices.Concat(inos, slices.Repeat(inos[3:], 3*format.MaxListPage))
	s.stageAhead(8, time.Hour, long)
	s.awaitOnline(inos[1:3]...)
	s.must(s.Catalog.StageQueue.DropList(s.ctx, 1))
	s.stageAhead(1, time.Millisecond, long)
	s.awaitNoLists()
	s.expectState(inos[0], inode.StateOffline)
	s.expectState(inos[3], inode.StateOffline)
}

// BenchmarkStageAhead has a job start at the moment that its list is stored.
func BenchmarkStageAhead(b *testing.B) {
	s := newSite(b, 16)
	s.startAgent()
	inos := s.withOwnObjects(64)
	s.slowRepos()
	for b.Loop() {
		_, without := s.readInOrder(inos)
		s.release(inos...)
		time.Sleep(2 * time.Millisecond)
		s.stageAhead(8, time.Hour, inos)
		waits, with := s.readInOrder(inos)
		s.awaitNoLists()
		s.release(inos...)
		b.ReportMetric(without.Seconds(), "s-waited-without")
		b.ReportMetric(with.Seconds(), "s-waited-with")
		b.ReportMetric(with.Seconds()/without.Seconds(), "ratio")
		b.ReportMetric(float64(waits), "reads-that-waited")
	}
}
