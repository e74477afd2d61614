package agent

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// offline makes a file that is only in the archive.
func (s *site) offline(name string, data []byte) format.Ino {
	s.Helper()
	ino := s.create(format.RootIno, name, data)
	s.archive(ino)
	s.release(ino)
	return ino
}

func (s *site) degraded(ino format.Ino) (repos []string) {
	s.Helper()
	for _, p := range s.parts(ino) {
		obj, err := s.Catalog.Objects.Get(s.ctx, p.Object)
		s.must(err)
		if obj.Degraded {
			repos = append(repos, obj.Repo)
		}
	}
	return repos
}

func TestAReaderWaitsForItsRangeAndReadersShareIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, 64)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, 16*mib)
	ino := s.offline("f", data)
	var readers sync.WaitGroup
	const count = 8
	s.repos.beforeRead.set(func(context.Context, string) error {
		s.await("all readers wait", func() bool {
			status, err := s.Cluster.Status(s.ctx)
			return err != nil || status.AgentRequests == count
		})
		return nil
	})
	for i := range count {
		readers.Go(func() {
			if at := 9*mib + i*5000; s.compare(ino, uint64(at), data[at:][:5000]) != nil {
				t.Error("reader", i, "failed")
			}
		})
	}
	readers.Wait()
	if online, read := s.stat(ino).OnlineBytes, s.repos.bytesRead.Load(); online != mib || read > mib+kib {
		t.Fatalf("%d bytes read from the repo, and %d staged; want one MiB", read, online)
	}
}

func TestReadAheadReadsNothingTwiceAndUndoesNoRelease(t *testing.T) {
	t.Parallel()
	s := newSite(t, 64)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, 40*mib)
	ino := s.offline("f", data)
	s.expect(ino, data)
	if reads, read := s.repos.reads.Load(), s.repos.bytesRead.Load(); reads > 20 || read > 41*mib {
		t.Fatalf("%d reads of %d bytes for 40 MiB", reads, read)
	}

	// What is read ahead now arrives only after the release.
	s.release(ino)
	released := make(chan struct{})
	before := s.repos.reads.Load()
	s.repos.beforeRead.set(func(context.Context, string) error {
		if s.repos.reads.Load() > before+1 {
			<-released
		}
		return nil
	})
	s.must(s.compare(ino, 0, data[:10]))
	s.await("read-ahead has begun", func() bool { return s.repos.reads.Load() > before+1 })
	s.release(ino)
	close(released)
	time.Sleep(200 * time.Millisecond)
	s.expectState(ino, inode.StateOffline)
}

func TestReadAheadCrossesTheFilesOfAPack(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	inos := s.createMany(200, 3000)
	s.archive(inos...)
	s.release(inos...)
	s.expect(inos[0], random(0, 3000))
	s.expectState(inos[1], inode.StateOffline)
	for i, ino := range inos {
		s.expect(ino, random(uint64(i), 3000))
	}
	if reads := s.repos.reads.Load(); reads > 30 {
		t.Fatalf("%d reads for 200 files", reads)
	}
}

func TestDamageIsReadThroughRecordedOrReported(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("a") + s.repo("b") + never)
	s.startAgent()
	data := random(1, 900*kib)
	move := func(from, to string) { s.must(os.Rename(filepath.Join(s.dir, from), filepath.Join(s.dir, to))) }
	ino := s.offline("f", data)

	parts := s.parts(ino) // in the order in which the repos finished
	inA := parts[slices.IndexFunc(parts, func(p format.Part) bool { return p.Repo == "a" })].Object
	// Two of the three components hold data, so one of these two does.
	for _, component := range []string{"a/0", "a/1"} {
		pieces, err := filepath.Glob(filepath.Join(s.dir, component, inA.String()+".*"))
		s.must(err)
		piece := filepath.Join(component, filepath.Base(pieces[0]))
		move(piece, "away")
		s.expect(ino, data)
		s.release(ino)
		move("away", piece)
	}
	if got := s.degraded(ino); strings.Join(got, " ") != "a" {
		t.Fatalf("degraded in %q", got)
	}

	move("a", "a.away")
	s.expect(ino, data)
	s.release(ino)

	s.repos.flip.Store("b")
	_, err := s.read(ino, 0, 10)
	if !errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOENT) || !strings.Contains(err.Error(), "wrong checksum") || len(s.degraded(ino)) != 2 {
		t.Fatal("with no good copy:", err, s.degraded(ino))
	}
	s.expectState(ino, inode.StateOffline)
	move("a.away", "a")
	s.expect(ino, data)
}

func TestARepoThatHangsCostsATimeout(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("a") + s.repo("b") + never)
	s.tuning.stallTimeout = 2 * time.Second
	s.startAgent()
	inos := s.createMany(100, 10)
	s.archive(inos...)
	s.release(inos...)

	// The readers that queue behind the first few share their timeout.
	s.repos.beforeRead.set(hang)
	var readers sync.WaitGroup
	for _, ino := range inos {
		readers.Go(func() {
			if _, err := s.read(ino, 0, 10); !errors.Is(err, syscall.EIO) || !strings.Contains(err.Error(), "no answer in time") {
				t.Error(err)
			}
		})
	}
	readers.Wait()
	if tries := s.repos.reads.Load(); tries >= 2*int64(len(inos)) {
		t.Fatalf("%d reads of the repos", tries)
	}
	s.repos.beforeRead.set(func(ctx context.Context, name string) error {
		if name == "a" {
			return hang(ctx, name)
		}
		return nil
	})
	s.expect(inos[99], random(99, 10))
}

func TestAFullDeviceAndADeletionReachTheReader(t *testing.T) {
	t.Parallel()
	s := newSite(t, 8)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, 3*mib)
	ino := s.offline("f", data)
	filler := s.create(format.RootIno, "filler", nil)
	s.must(s.Tiering().SetPinned(s.ctx, filler, true)) // or the agent would release it to make room
	var err error
	for err == nil {
		_, err = s.Write(s.ctx, filler, data[:64*kib], 0, fs.WriteOptions{Append: true})
	}
	// The staging reserve is not for a file that could not be released again.
	s.must(s.Tiering().SetPinned(s.ctx, ino, true))
	if _, err := s.read(ino, 0, 10); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal("pinned, on a full device:", err)
	}
	s.must(s.Unlink(s.ctx, format.RootIno, "filler"))
	s.write(ino, data[:1], 0)
	s.expectState(ino, inode.StateModified)
	s.expect(ino, data)

	doomed := s.offline("doomed", data[:10])
	s.repos.beforeRead.set(func(context.Context, string) error { return s.Unlink(s.ctx, format.RootIno, "doomed") })
	if _, err := s.read(doomed, 0, 10); !errors.Is(err, syscall.ESTALE) {
		t.Fatal("deleted while staged:", err)
	}
}

func TestProgressIsSeenWithinAFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold", `chunk_size = "1M"`) + never)
	s.startAgent()
	inos := []format.Ino{s.create(format.RootIno, "f", random(1, 3*mib)), 1 << 40}
	gauge := func() backlog.Progress {
		s.must(s.Node.Leader.SyncAll(s.ctx))
		g, err := s.Catalog.Backlog.Progress(s.ctx, inos)
		s.must(err)
		return g
	}
	s.repos.afterPut.set(func(context.Context, string) error {
		if s.repos.puts.Load() == 3 {
			s.await("a chunk is counted", func() bool { g := gauge(); return g.CopiedBytes >= mib && g.CopiedFiles == 0 })
		}
		return nil
	})
	s.archive(inos[0])
	s.release(inos[0])
	s.must(s.compare(inos[0], 2*mib, random(1, 3*mib)[2*mib:]))
	if g := gauge(); g != (backlog.Progress{OnlineBytes: mib, CopiedFiles: 1, CopiedBytes: 3 * mib}) {
		t.Fatalf("%+v", g)
	}
}

func TestReadersOutliveAgents(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	leave := s.startAgent()
	data := random(1, 5000)
	ino := s.offline("f", data)
	s.repos.beforeRead.set(hang)

	killed, kill := context.WithCancel(s.ctx)
	results := make(chan error)
	go func() { results <- s.Tiering().AwaitOnline(killed, ino) }()
	s.await("the agent is staging", func() bool { return s.repos.reads.Load() > 0 })
	kill()
	if !errors.Is(<-results, context.Canceled) {
		t.Fatal("a waiter could not be killed")
	}

	go func() { results <- s.compare(ino, 0, data) }()
	run, _ := s.joinAgent()
	leave()
	s.repos.beforeRead.set(nil)
	select {
	case err := <-results:
		t.Fatal("answered by an agent that does not run:", err)
	case <-time.After(100 * time.Millisecond):
	}
	run()
	s.must(<-results)
}

func TestAFileReleasedWhileItIsStagedStillComesWhole(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, 2*mib)
	ino := s.offline("f", data)
	s.must(s.compare(ino, mib, data[mib:]))
	version := s.stat(ino).DataVersion
	release := sync.OnceValue(func() error { return releaseFile(s.ctx, s.Member, ino, version) })
	s.repos.beforeRead.set(func(context.Context, string) error { return release() })
	failures, err := s.Agents.StageFiles(s.ctx, []format.Ino{ino})
	s.must(errors.Join(append(failures, err)...))
	s.expectState(ino, inode.StateArchived)
}
