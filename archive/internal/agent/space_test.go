package agent

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/catalog/residency"
	"github.com/scout-archive/scout/internal/config/coolness"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// usedPercent counts what every node has done.
func (s *site) usedPercent() uint64 {
	s.Helper()
	s.must(s.Node.Leader.SyncAll(s.ctx))
	usage, err := s.Cluster.Usage(s.ctx)
	s.must(err)
	return 100 * (usage.Data.Total - usage.Data.Free) / usage.Data.Total
}

func (s *site) open(ino format.Ino) *fs.File {
	s.Helper()
	f, _, err := s.Open(s.ctx, ino)
	s.must(err)
	return f
}

// states returns a letter for each file: o if it is offline, and . if not.
func (s *site) states(inos []format.Ino) (states string) {
	for _, ino := range inos {
		states += map[bool]string{true: "o", false: "."}[s.stat(ino).OfflineBytes > 0]
	}
	return states
}

func TestTheCoolestClosedFilesAreReleasedFirst(t *testing.T) {
	t.Parallel()
	for _, measure := range []string{"", `coolness = "onfs"`, `coolness = "LRU"`} {
		s := newSite(t, 20)
		s.configure(s.repo("cold") + never + "[space]\nrelease_at = \"80%\"\nrelease_to = \"60%\"\n" + measure + "\n")
		s.startAgent()
		inos := s.createMany(15, mib)
		for _, ino := range inos {
			s.archive(ino)
		}
		time.Sleep(10 * time.Millisecond) // ranks are in milliseconds
		s.must(s.Tiering().SetPinned(s.ctx, inos[0], true))
		open, letGo := s.open(inos[1]), s.Inodes.Heat.KeepOnline(inos[2])
		// To ONFS, a file that has been open only for a moment cools faster than one never opened.
		var long coolness.History
		long.Add(time.Now().Add(-2*time.Hour), time.Hour)
		s.rank(inos[3], format.Heat{History: long})
		warm := s.open(inos[3])
		time.Sleep(10 * time.Millisecond)
		s.must(warm.Close(s.ctx))
		if got := s.states(inos); got != "..............." {
			t.Fatalf("below release_at: %s", got)
		}
		waiting := s.create(format.RootIno, "last straw", random(1, mib))
		s.await("the device is down to release_to", func() bool { return s.usedPercent() <= 60 })
		s.awaitArchived(waiting)
		if got := s.states(inos); got != "....oooo......." {
			t.Fatalf("with %q: %s", measure, got)
		}
		if err := releaseFile(s.ctx, s.Member, inos[0], s.stat(inos[0]).DataVersion); !errors.Is(err, residency.ErrPinned) {
			t.Fatal(err)
		}
		letGo()
		s.must(open.Close(s.ctx))
		s.unlink(format.RootIno, "f3")
	}
}

func TestOpenFilesFollowOnlyPastForceAt(t *testing.T) {
	t.Parallel()
	s := newSite(t, 20)
	// Writers stop at 90% of so small a device, where the staging reserve begins.
	s.configure(s.repo("cold") + never + "[space]\nrelease_to = \"70%\"\nforce_at = \"88%\"\n")
	s.startAgent()
	inos := s.createMany(6, 3*mib/2)
	for _, ino := range inos {
		s.archive(ino)
		defer s.open(ino).Close(s.ctx)
	}
	ballast := s.create(format.RootIno, "ballast", nil)
	s.must(s.Tiering().SetPinned(s.ctx, ballast, true))
	grow := func(size uint64) { s.must(s.Allocate(s.ctx, ballast, fs.Allocation{Length: size})) }
	grow(8 * mib)
	witness := s.create(format.RootIno, "witness", []byte("x"))
	s.await("a closed file has been released", func() bool { return s.stat(witness).OfflineBytes > 0 })
	if got := s.states(inos); got != "......" {
		t.Fatalf("at %d%%: %s", s.usedPercent(), got)
	}
	grow(35 * mib / 4)
	s.await("the device is down to release_to", func() bool { return s.usedPercent() <= 70 })
	if got := s.states(inos); got != "ooo..." {
		t.Fatal(got)
	}
}

func TestWritersWaitForRoomAndReadersToo(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.tuning.poll = time.Hour // only a waiting writer moves the agent
	s.configure(s.repo("cold") + never)
	s.startAgent()
	inos := s.createMany(12, 4*mib)
	for i, ino := range inos {
		s.expect(ino, random(uint64(i), 4*mib))
	}
	s.must(s.Allocate(s.ctx, s.create(format.RootIno, "most of it", nil), fs.Allocation{Length: 14 * mib}))
}

func TestAFileLargerThanTheDeviceCanBeRead(t *testing.T) {
	t.Parallel()
	s := newSite(t, 40)
	config, data := s.repo("cold")+never, random(1, 32*mib)
	s.configure(config)
	leave := s.startAgent()
	ino := s.create(format.RootIno, "f", data)
	s.archive(ino)
	leave()
	s, _, _ = s.recovered(recovery.Options{Config: []byte(config)})
	s.startAgent()
	defer s.open(ino).Close(s.ctx)
	s.expect(ino, data)
	if reads := s.repos.bytesRead.Load(); reads > 3*32*mib {
		t.Fatalf("%d bytes were read from the repo", reads)
	}
	// What needs all of it at once is refused, and does not go round for ever.
	failures, err := s.Agents.StageFiles(s.ctx, []format.Ino{ino})
	if _, writeErr := s.Write(s.ctx, ino, data[:1], 0, fs.WriteOptions{}); err != nil || !errors.Is(failures[0], syscall.ENOSPC) || !errors.Is(writeErr, syscall.ENOSPC) {
		t.Fatal(failures, err, writeErr)
	}
	s.must(s.compare(ino, 31*mib, data[31*mib:]))
}

func TestNoSpaceOnlyWhenNothingCanBeFreed(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + "[[rule]]\nmatch = \"scratch\"\ncopies = []\n" + never)
	first := s.create(format.RootIno, "first", random(1, 10*mib))
	f := s.open(s.create(format.RootIno, "scratch", nil))
	defer f.Close(s.ctx)
	write := func(size int, want error) {
		t.Helper()
		if err := writeAll(s.ctx, s.Session, f.Ino(), random(2, size)); !errors.Is(err, want) {
			t.Fatalf("writing %d bytes gives %v, want %v", size, err, want)
		}
	}
	write(10*mib, syscall.ENOSPC) // no agent
	s.repos.beforePut.set(func(context.Context, string) error { return syscall.EIO })
	s.startAgent()
	write(10*mib, syscall.ENOSPC)
	s.repos.beforePut.set(nil)
	write(10*mib, nil)
	write(17*mib, syscall.ENOSPC)
	s.must(errors.Join(s.Unlink(s.ctx, format.RootIno, "scratch"), f.Close(s.ctx)))
	s.expect(first, random(1, 10*mib))
}

func TestOpensCostNoCommit(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	inos := s.createMany(3, kib)
	s.archive(inos...)
	s.tasks()
	commits := func() uint64 {
		s.must(s.Node.Leader.SyncAll(s.ctx))
		return s.Cluster.Counters().Commits.Count + s.lastAgent.Load().Cluster.Counters().Commits.Count
	}
	before, began := commits(), time.Now()
	defer s.open(inos[1]).Close(s.ctx)
	var opened []bool
	// Opened counts back from the arrival of its question, so the last close must follow began by more than the call takes.
	s.await("a call is quicker than the opens before it", func() bool {
		var closing time.Time
		for range 100 {
			f := s.open(inos[0])
			s.expect(inos[0], random(0, kib))
			closing = time.Now()
			s.must(f.Close(s.ctx))
		}
		var err error
		opened, err = s.Agents.Opened(s.ctx, inos, began)
		s.must(err)
		return time.Since(closing) < closing.Sub(began)
	})
	if after := commits(); before == 0 || after != before || fmt.Sprint(opened) != "[true true false]" {
		t.Fatalf("commits went from %d to %d; opened: %v", before, after, opened)
	}
}
