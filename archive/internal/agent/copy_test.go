package agent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestFilesOfEverySizeComeBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, 64)
	s.configure(s.repo("cold", `chunk_size = "1000K"`, `pack_below = "100K"`) + never)
	s.startAgent()
	dir := s.mkdir(format.RootIno, "d\xff")
	for _, size := range []int{0, 1, 4095, 4096, 4097, 64 * kib, 100 * kib, 1000 * kib, 1000*kib + 1, 3*mib + 5} {
		data := random(uint64(size), size)
		ino := s.create(dir, fmt.Sprint(size), data)
		before := *s.stat(ino)
		s.archive(ino)
		s.expectState(ino, inode.StateArchived)
		path, frames := s.decode(ino)
		var joined []byte
		for range frames {
			joined = append(joined, frames[uint64(len(joined))]...)
		}
		if path != fmt.Sprint("d\xff/", size) || !bytes.Equal(joined, data) || len(s.parts(ino)) != max(1, (size+1000*kib-1)/(1000*kib)) {
			t.Fatalf("size %d: %d objects give %d bytes of %q", size, len(s.parts(ino)), len(joined), path)
		}
		s.release(ino)
		if s.stat(ino).OfflineBytes != uint64(size) {
			t.Fatalf("size %d: not all was released", size)
		}
		s.expect(ino, data)
		if a := s.stat(ino); a.DataVersion != before.DataVersion || !a.Ctime.Equal(before.Ctime) || a.State() != inode.StateArchived {
			t.Fatalf("size %d: the round trip made %+v of %+v", size, a, before)
		}
	}
}

func TestSmallFilesShareAnObjectAndAreStagedInOneRead(t *testing.T) {
	t.Parallel()
	s := newSite(t, 64)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	inos := s.createMany(500, 3000)
	s.archive(append(inos, inos[0])...)
	s.archive(inos...)
	s.release(inos...)
	shuffled := append([]format.Ino{}, inos...)
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
	failures, err := s.Agents.StageFiles(s.ctx, shuffled)
	s.must(errors.Join(append(failures, err)...))
	for i, ino := range inos {
		s.expectState(ino, inode.StateArchived)
		s.expect(ino, random(uint64(i), 3000))
	}
	if puts, reads := s.repos.puts.Load(), s.repos.reads.Load(); puts != 1 || reads != 1 {
		t.Fatalf("%d objects and %d reads, want one of each", puts, reads)
	}
}

func TestReleasesAndStagesAreCountedOnce(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, 5000)
	ino := s.create(format.RootIno, "f", data)
	s.archive(ino)
	s.release(ino, ino)
	for _, end := range []int{blockdev.BlockSize, len(data), len(data)} {
		s.must(s.Catalog.Residency.Stage(s.ctx, ino, s.stat(ino).DataVersion, data[:end], 0))
	}
	if got, want := s.Cluster.Counters(), (metrics.Amount{Files: 1, Bytes: 5000}); got.Released != want || got.Staged != want {
		t.Errorf("released %+v and staged %+v, want %+v", got.Released, got.Staged, want)
	}
}

func TestHolesAreNotStored(t *testing.T) {
	t.Parallel()
	for _, keys := range []string{"", `chunk_size = "2M"`} {
		s := newSite(t, 64)
		s.configure(s.repo("cold", keys) + never)
		s.startAgent()
		sparse, hollow := s.create(format.RootIno, "sparse", nil), s.create(format.RootIno, "hollow", nil)
		// There are more runs than one part holds, and some are far apart.
		offsets := []uint64{1 << 40, 1 << 50, 1<<63 - 2*blockdev.BlockSize}
		for i := range uint64(1100) {
			offsets = append(offsets, (2*i+1)*blockdev.BlockSize)
		}
		for _, at := range offsets {
			s.write(sparse, random(at/blockdev.BlockSize, 4096), at)
		}
		s.must(s.Allocate(s.ctx, hollow, fs.Allocation{Length: mib}))
		_, err := s.SetAttr(s.ctx, hollow, fs.AttrChange{Size: new(uint64(1 << 50))})
		s.must(err)
		s.archive(sparse, hollow)
		s.release(sparse, hollow)
		if _, frames := s.decode(sparse); len(frames) != len(offsets) || s.repos.bytesPut.Load() > 5*mib {
			t.Fatalf("%d frames and %d bytes for %d blocks", len(frames), s.repos.bytesPut.Load(), len(offsets))
		}
		s.must(s.compare(sparse, 1<<50-4096, append(make([]byte, 4096), random(1<<50/blockdev.BlockSize, 4096)...)))
		s.must(s.Tiering().AwaitOnline(s.ctx, sparse))
		for _, at := range offsets {
			s.must(s.compare(sparse, at-4096, append(make([]byte, 4096), random(at/blockdev.BlockSize, 4096)...)))
		}
		if a := s.stat(sparse); a.Blocks != uint64(len(offsets)) || s.copies(hollow) != "cold" {
			t.Fatalf("the file came back with %d blocks, and the hollow one has copies %q", a.Blocks, s.copies(hollow))
		}
	}
}

func TestAFileThatChangesGetsNoCopy(t *testing.T) {
	t.Parallel()
	s := newSite(t, 64)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	inos := s.createMany(3, 70*kib)
	// One change comes before the file is read, and the other after the object is written.
	for _, slot := range []*hookSlot{&s.repos.beforePut, &s.repos.afterPut} {
		s.write(inos[0], []byte("a"), 0)
		s.write(inos[2], []byte("c"), 0)
		slot.set(func(context.Context, string) error {
			_, err := s.Write(s.ctx, inos[1], []byte("b"), 0, fs.WriteOptions{})
			return err
		})
		failures, err := s.Agents.Archive(s.ctx, inos)
		slot.set(nil)
		if err != nil || failures[0] != nil || !errors.Is(failures[1], inode.ErrVersionMoved) || failures[2] != nil {
			t.Fatal(failures, err)
		}
		if err := releaseFile(s.ctx, s.Member, inos[1], s.stat(inos[1]).DataVersion); !errors.Is(err, copies.ErrNoCopy) || s.copies(inos[1]) != "" {
			t.Fatal("release of the changed file:", err)
		}
		s.release(inos[2])
		s.expect(inos[2], append([]byte("c"), random(2, 70*kib)[1:]...))
	}
}

func TestReleaseNeedsEveryCopyOfTheRule(t *testing.T) {
	t.Parallel()
	s := newSite(t, 64)
	s.configure(s.repo("a") + s.repo("b") + never)
	s.startAgent()
	ino, component := s.create(format.RootIno, "f", random(1, 5000)), filepath.Join(s.dir, "b", "1")
	s.must(os.Rename(component, component+".away"))
	failures, err := s.Agents.Archive(s.ctx, []format.Ino{ino})
	if err != nil || failures[0] == nil || !strings.Contains(failures[0].Error(), component) || s.copies(ino) != "a" {
		t.Fatal(failures, err, s.copies(ino))
	}
	if err := releaseFile(s.ctx, s.Member, ino, s.stat(ino).DataVersion); !errors.Is(err, copies.ErrNoCopy) {
		t.Fatal("release with one copy of two:", err)
	}
	s.must(os.Rename(component+".away", component))
	s.archive(ino)
	s.release(ino)
	if s.copies(ino) != "a b" || s.repos.puts.Load() != 2 {
		t.Fatalf("copies %q in %d objects", s.copies(ino), s.repos.puts.Load())
	}
}

func TestAnInterruptedCopyGoesOnWhereItStopped(t *testing.T) {
	t.Parallel()
	s := newSite(t, 64)
	s.configure(s.repo("cold", `chunk_size = "64K"`) + never)
	leave := s.startAgent()
	data := random(1, 6*64*kib)
	ino := s.create(format.RootIno, "f", data)
	s.repos.beforePut.set(func(context.Context, string) error {
		if s.repos.puts.Load() == 4 {
			return syscall.ENOSPC
		}
		return nil
	})
	if failures, err := s.Agents.Archive(s.ctx, []format.Ino{ino}); err != nil || !errors.Is(failures[0], syscall.ENOSPC) || s.copies(ino) != "" {
		t.Fatal(failures, err, s.copies(ino))
	}
	leave()
	s.repos.beforePut.set(nil)
	s.startAgent()
	s.archive(ino)
	s.release(ino)
	s.expect(ino, data)
	if s.repos.puts.Load() != 6 {
		t.Fatalf("%d objects, want 6", s.repos.puts.Load())
	}
}

func TestTheBeginningOfAnOvertakenCopyIsRetired(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold", `chunk_size = "64K"`) + never)
	s.startAgent()
	ino := s.create(format.RootIno, "f", random(1, 3*64*kib))
	begun := make(chan []format.Part, 1)
	s.repos.beforePut.set(func(context.Context, string) error {
		if s.repos.puts.Load() == 1 {
			begun <- s.parts(ino)
			s.write(ino, []byte("x"), 0)
		}
		return nil
	})
	if failures, err := s.Agents.Archive(s.ctx, []format.Ino{ino}); err != nil || !errors.Is(failures[0], inode.ErrVersionMoved) {
		t.Fatal(failures, err)
	}
	refs, err := s.Catalog.Objects.Refs(s.ctx, (<-begun)[0].Object, 0, 10)
	if err != nil || len(refs) != 0 {
		t.Fatal(refs, err)
	}
}

func TestRequestsThatCannotBeMet(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	file := s.create(format.RootIno, "f.tmp", []byte("x"))
	for _, call := range []func(context.Context, []format.Ino) ([]error, error){s.Agents.Archive, s.Agents.StageFiles} {
		if _, err := call(s.ctx, []format.Ino{file}); !errors.Is(err, node.ErrNoAgent) {
			t.Fatal("with no agent:", err)
		}
	}
	s.startAgent()
	for _, c := range []struct{ config, want string }{
		{"", "has no repo"},
		{s.repo("cold") + "[[rule]]\nmatch = \"*.dat\"\n", "no rule matches"},
		{s.repo("cold") + "[[rule]]\ncopies = []\n", "rule 1 gives the file no copies"},
	} {
		s.configure(c.config)
		failures, err := s.Agents.Archive(s.ctx, []format.Ino{file, format.RootIno, 1 << 40})
		if err != nil || !strings.Contains(fmt.Sprint(failures[0]), c.want) || !errors.Is(failures[1], syscall.EISDIR) || !errors.Is(failures[2], syscall.ESTALE) {
			t.Fatal(failures, err)
		}
	}
	failures, err := s.Agents.StageFiles(s.ctx, []format.Ino{file, format.RootIno, 1 << 40})
	if err != nil || failures[0] != nil || !errors.Is(failures[1], syscall.EISDIR) || !errors.Is(failures[2], syscall.ESTALE) {
		t.Fatal(failures, err)
	}
}

// The leader sends requests to one agent, so this test calls a second one itself.
func TestTwoAgentsCopyTheSameFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, 64)
	s.configure(s.repo("cold", `chunk_size = "64K"`) + never)
	s.startAgent()
	rival := New(s.log)
	rival.tuning = s.tuning
	ctx, stop := context.WithCancel(s.ctx)
	var both, running sync.WaitGroup
	running.Go(func() { _ = rival.Run(ctx, s.Member) })
	defer running.Wait()
	defer stop()

	data := random(1, 5*64*kib)
	inos := []format.Ino{s.create(format.RootIno, "f", data)}
	// Both write the first chunk before either records it.
	var meet sync.WaitGroup
	var arrivals atomic.Int32
	meet.Add(2)
	s.repos.afterPut.set(func(context.Context, string) error {
		if arrivals.Add(1) <= 2 {
			meet.Done()
			meet.Wait()
		}
		return nil
	})
	var results [2][]error
	both.Go(func() { results[0], _ = s.Agents.Archive(s.ctx, inos) })
	both.Go(func() {
		outcomes, _ := server{agent: rival}.Archive(s.ctx, &agentpb.FilesRequest{Inos: rpc.Numbers[uint64](inos)})
		results[1], _ = outcomes.Failures(len(inos))
	})
	both.Wait()
	if results[0][0] != nil || results[1][0] != nil || len(s.parts(inos[0])) != 5 {
		t.Fatalf("results %v and %d parts; want one copy, which serves both", results, len(s.parts(inos[0])))
	}
	s.release(inos...)
	s.expect(inos[0], data)
}
