package agent

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// resized returns what truncating does to some bytes.
func resized(data []byte, sizes ...int) []byte {
	for _, size := range sizes {
		data = append(slices.Clone(data[:min(size, len(data))]), make([]byte, max(0, size-len(data)))...)
	}
	return data
}

func (s *site) truncate(ino format.Ino, sizes ...int) {
	s.Helper()
	for _, size := range sizes {
		_, err := s.SetAttr(s.ctx, ino, fs.AttrChange{Size: new(uint64(size))})
		s.must(err)
	}
}

// offlineFile returns a file that has been archived and released.
func (s *site) offlineFile(name string, data []byte) format.Ino {
	s.Helper()
	ino := s.create(format.RootIno, name, data)
	s.archive(ino)
	s.release(ino)
	return ino
}

func TestTruncatingNeedsNoRecall(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	config := s.repo("a", `chunk_size = "192K"`, `pack_below = "64K"`) + s.repo("b") + never + "[trash]\nkeep = \"0s\"\n"
	s.configure(config)
	leave := s.startAgent()
	const large = mib + 300*kib + 7
	cases := []struct {
		size, staged int
		sizes        []int
	}{
		{size: large, sizes: []int{large - 1}},
		{size: large, sizes: []int{1}},
		{size: large, sizes: []int{mib, 2 * mib}},
		{size: large, sizes: []int{192*kib + 1, mib + 5}},
		{size: large, sizes: []int{3 * mib}},
		{size: large, sizes: []int{2 * mib, 70 * kib, 70*kib + 9, 5000, 6000}},
		{size: large, staged: 1, sizes: []int{5000, 2 * mib}},
		{size: large, staged: large - 1, sizes: []int{large - 100, large + 100}},
		{size: 100, sizes: []int{50, 70}},
		{size: 9000, sizes: []int{9001}},
	}
	var inos []format.Ino
	for i, c := range cases {
		inos = append(inos, s.create(format.RootIno, fmt.Sprint("f", i), random(uint64(i), c.size)))
	}
	s.archive(inos...)
	s.release(inos...)
	for i, c := range cases {
		if c.staged > 0 {
			s.must(s.Catalog.Residency.Stage(s.ctx, inos[i], s.stat(inos[i]).DataVersion, random(uint64(i), c.size)[c.staged/mib*mib:min(c.size, c.staged/mib*mib+mib)], uint64(c.staged/mib*mib)))
		}
	}
	leave()
	for i, c := range cases {
		s.truncate(inos[i], c.sizes...)
	}
	expectAll := func(s *site) {
		t.Helper()
		for i, c := range cases {
			s.expect(inos[i], resized(random(uint64(i), c.size), c.sizes...))
			if got := s.copies(inos[i]); got != "a b" {
				t.Fatalf("f%d has copies in %q", i, got)
			}
		}
	}
	recovered := func() {
		t.Helper()
		s.backUpMetadata(backup.DefaultLimits)
		drill, _, findings := s.recovered(recovery.Options{Config: []byte(config), Drill: true})
		s.expectFindings(findings, "")
		drill.startAgent()
		expectAll(drill)
	}

	// The old copies serve for everything, and outlast the trash.
	s.startAgent()
	s.gc()
	s.mustCollect(&agentpb.CollectRequest{RepackBelow: 1})
	expectAll(s)
	s.release(inos...)
	recovered()

	// The new copies are made from the old, which then go.
	s.archive(inos...)
	for _, ino := range inos {
		if a := s.stat(ino); a.Base != 0 || a.ArchivedVersion != a.DataVersion || a.OnlineBytes != 0 {
			t.Fatalf("with its own copies, it has %+v", a)
		}
	}
	s.gc()
	s.expectTrash("")
	recovered()
	expectAll(s)
}

// The extents are too many for one step, and the cut falls in data and in holes.
func TestBytesFetchedBeforeACutAreStagedUpToIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	s.configure(s.repo("a") + never)
	leave := s.startAgent()
	data := random(1, 2*mib+77)
	cases := [][]int{{5000}, {5000, 3 * mib}, {3 * mib}, {mib, mib + 9}, {2*mib + 76, 2*mib + 77}}
	var inos []format.Ino
	for i := range cases {
		inos = append(inos, s.offlineFile(fmt.Sprint("f", i), data))
	}
	leave()
	for i, sizes := range cases {
		fetched := s.stat(inos[i]).DataVersion
		s.truncate(inos[i], sizes...)
		if err := s.Catalog.Residency.Stage(s.ctx, inos[i], fetched-1, data, 0); !errors.Is(err, inode.ErrVersionMoved) {
			t.Fatalf("bytes from before the base: %v", err)
		}
		if err := s.Catalog.Residency.Stage(s.ctx, inos[i], fetched, data[:100], 0); !errors.Is(err, syscall.EINVAL) {
			t.Fatalf("a part of a block: %v", err)
		}
		s.must(s.Catalog.Residency.Stage(s.ctx, inos[i], fetched, data, 0))
		if a := s.stat(inos[i]); a.OfflineBytes != 0 {
			t.Fatalf("after truncates to %v, %d bytes are left offline", sizes, a.OfflineBytes)
		}
		s.expect(inos[i], resized(data, sizes...))
	}
}

func TestTruncatingASparseOfflineFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + "[trash]\nkeep = \"0s\"\n")
	s.startAgent()
	const runs, pitch = 1500, 2 * blockdev.BlockSize
	ino, want := s.create(format.RootIno, "f", nil), make([]byte, runs*pitch)
	for i := range runs {
		s.write(ino, random(uint64(i), 100), uint64(i*pitch))
		copy(want[i*pitch:], random(uint64(i), 100))
	}
	s.truncate(ino, len(want))
	s.archive(ino)
	s.release(ino)
	for _, size := range []int{1400*pitch + blockdev.BlockSize + 1, 10*pitch + 50} {
		s.truncate(ino, size, len(want))
		want = resized(want, size, len(want))
		s.must(s.compare(ino, uint64(size-pitch), want[size-pitch:][:3*pitch]))
		s.archive(ino)
		s.gc()
		s.expectTrash("")
		s.release(ino)
	}
	if got := s.stat(ino).Blocks; got != 11 {
		t.Errorf("it counts %d blocks", got)
	}
	s.expect(ino, want)
}

func TestATruncatedFileLargerThanTheDevice(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	config, data := s.repo("cold")+never, random(1, 24*mib)
	s.configure(config)
	leave := s.startAgent()
	ino := s.offlineFile("f", data)
	leave()
	s, _, _ = s.recovered(recovery.Options{Config: []byte(config)})
	s.truncate(ino, 20*mib+1)
	// With no new copy to be had, what has been read is released by the old one.
	s.repos.beforePut.set(func(context.Context, string) error { return errors.New("the repo is full") })
	s.startAgent()
	s.expect(ino, data[:20*mib+1])
	s.repos.beforePut.set(nil)
	s.archive(ino)
	s.release(ino)
	s.must(s.compare(ino, 19*mib, data[19*mib:20*mib+1]))
}

func TestAWriteEndsTheUseOfTheOldCopy(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, 9000)
	ino := s.offlineFile("f", data)
	s.truncate(ino, 5000)
	s.write(ino, []byte("x"), 6000)
	if err := releaseFile(s.ctx, s.Member, ino, s.stat(ino).DataVersion); !errors.Is(err, copies.ErrNoCopy) {
		t.Errorf("releasing it gives %v", err)
	}
	s.expect(ino, append(resized(data, 5000, 6000), 'x'))

	// What the trash gives back can be truncated in turn, and deleted.
	restored := s.restore(s.expectTrash("f:9000:false ")[0], "old")
	s.truncate(restored, 100, 200)
	s.expect(restored, resized(data, 100, 200))
	s.unlink(format.RootIno, "old")
	s.expect(s.restore(s.expectTrash("old:9000:true ")[0], "again"), data)
}

func TestATruncatedFileKeepsItsOldCopyUntilTheNewIsConfirmed(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + "[trash]\nkeep = \"0s\"\n")
	s.startAgent()
	data := random(1, 100*kib)
	ino := s.offlineFile("f", data)
	s.truncate(ino, 70*kib+1, 90*kib)
	before := s.onDisk()
	s.repos.afterPut.set(func(context.Context, string) error {
		s.repos.afterPut.set(nil)
		for id := range s.onDisk() {
			raw, _ := hex.DecodeString(id)
			if before[id] == 0 {
				s.losePieces(format.ObjectID(raw))
			}
		}
		return nil
	})
	failures, err := s.Agents.Archive(s.ctx, []format.Ino{ino})
	s.must(err)
	if failures[0] == nil || !strings.Contains(failures[0].Error(), "keeps its old copies") {
		t.Fatalf("archiving gives %v", failures[0])
	}
	s.gc()
	s.upkeep(agentpb.ReposClient.Rebuild) // from the old copy
	s.archive(ino)
	s.gc()
	s.expectTrash("")
	s.expectState(ino, inode.StateOffline)
	s.expect(ino, resized(data, 70*kib+1, 90*kib))
}

func TestARebuildCopiesACutFileWhoseBaseIsLost(t *testing.T) {
	t.Parallel()
	for name, online := range map[string]bool{"it is online": true, "the loss is past the cut": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 16)
			s.configure(s.repo("cold", `chunk_size = "64K"`, `pack_below = "64K"`) + never)
			s.startAgent()
			data := random(1, 128*kib)
			ino := s.offlineFile("f", data)
			chunks := s.parts(ino)
			s.truncate(ino, 5000)
			lost := chunks[1].Object
			if online {
				s.must(s.Tiering().AwaitOnline(s.ctx, ino))
				lost = chunks[0].Object
			}
			s.losePieces(lost)
			s.upkeep(agentpb.ReposClient.Scrub)
			holders, err := s.Catalog.Copies.Referrers(s.ctx, lost)
			s.must(err)
			if h := holders[0]; h.Trash || h.Online != online {
				t.Errorf("the base is described as %+v", h)
			}
			s.upkeep(agentpb.ReposClient.Rebuild)
			if a := s.stat(ino); a.Base != 0 || a.ArchivedVersion != a.DataVersion {
				t.Fatalf("after the rebuild, it has %+v", a)
			}
			s.release(ino)
			s.expect(ino, data[:5000])
		})
	}
}

func TestTruncatingWhileTheAgentCopies(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + soon + "[trash]\nkeep = \"0s\"\n")
	s.startAgent()
	rng, want := rand.New(rand.NewPCG(1, 2)), random(1, 2*mib)
	ino := s.offlineFile("f", want)
	for cut := len(want); cut > 100*kib; cut -= rng.IntN(200 * kib) {
		s.truncate(ino, cut, len(want))
		want = resized(want, cut, len(want))
		time.Sleep(time.Duration(rng.IntN(40)) * testPoll / 20) // the agent may be at any step of its copy
		s.expect(ino, want)
		s.release(ino)
	}
}

func TestRecoveringTruncatedFiles(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config, data := s.repo("cold")+never, random(1, 9000)
	s.configure(config)
	leave := s.startAgent()
	ino, hidden := s.offlineFile("f", data), s.offlineFile("hidden", data)
	leave()
	outside := s.create(format.RootIno, "outside", data)
	held := s.stat(outside).DataVersion
	s.must(s.Catalog.Residency.ReleaseOutside(s.ctx, outside, held))
	s.truncate(ino, 5000, 6000)
	s.truncate(outside, 5000, 20000)
	s.backUpMetadata(backup.DefaultLimits)
	own := s.stat(ino).DataVersion

	// After a gap the version jumps, and the new copy is made under the number that the contents had.
	s.hide("cold", s.object(hidden).ID)
	recovered, _, findings := s.recovered(recovery.Options{Config: []byte(config)})
	s.expectFindings(findings, "hidden:no copy:true outside:outside:false")
	if a := recovered.stat(outside); !a.HeldOutside || a.Base != held || a.Blocks != 2 || a.Size != 20000 {
		t.Errorf("the file that is held outside came back with %+v", a)
	}
	leave = recovered.startAgent()
	recovered.archive(ino)
	if got := recovered.parts(ino)[0].Label(ino).Version; got != own || recovered.stat(ino).DataVersion < 1<<30 {
		t.Errorf("version %d was copied as %d, want %d", recovered.stat(ino).DataVersion, got, own)
	}
	recovered.expect(ino, resized(data, 5000, 6000))
	leave()
	last, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	last.startAgent()
	last.expect(ino, resized(data, 5000, 6000))
}

func TestWithoutTheFeatureATruncateWaitsForTheRecall(t *testing.T) {
	t.Parallel()
	s := newImageWithout(t, 16, format.FeatureOfflineTruncate)
	s.join()
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, 9000)
	ino := s.offlineFile("f", data)
	s.truncate(ino, 5000)
	s.expectState(ino, inode.StateModified)
	s.expect(ino, data[:5000])
}
