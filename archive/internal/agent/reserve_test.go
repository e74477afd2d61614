package agent

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// fillUp writes a new file until there is no room, and returns how many bytes it took.
func (s *site) fillUp(name string) (bytes uint64) {
	s.Helper()
	ino := s.create(format.RootIno, name, nil)
	s.must(s.Tiering().SetPinned(s.ctx, ino, true)) // or each refusal would wait for several tries to copy all of it
	for _, size := range []int{mib, blockdev.BlockSize} {
		for {
			_, err := s.Write(s.ctx, ino, make([]byte, size), bytes, fs.WriteOptions{})
			if errors.Is(err, syscall.ENOSPC) {
				break
			}
			s.must(err)
			bytes += uint64(size)
		}
	}
	return bytes
}

// newFullSite returns a site whose repo takes nothing and whose device is full. It has
// offline files of the given sizes, whose contents are random(i, size).
func newFullSite(t *testing.T, sizes ...int) (*site, []format.Ino) {
	t.Helper()
	return fillSite(newSite(t, 8), sizes...)
}

// fillSite does that to a new site of 8 MiB.
func fillSite(s *site, sizes ...int) (*site, []format.Ino) {
	s.Helper()
	s.configure(s.repo("cold") + never)
	s.startAgent()
	var inos []format.Ino
	for i, size := range sizes {
		ino := s.create(format.RootIno, fmt.Sprint("f", i), random(uint64(i), size))
		s.archive(ino)
		s.release(ino)
		inos = append(inos, ino)
	}
	s.repos.beforePut.set(func(context.Context, string) error { return syscall.EIO })
	s.create(format.RootIno, "waits for a copy", make([]byte, blockdev.BlockSize))
	if got := s.fillUp("ballast"); got != 6*mib-blockdev.BlockSize {
		s.Fatalf("writers got %d bytes, want all but the reserve of 2 MiB", got)
	}
	return s, inos
}

func TestOfflineFilesAreReadWhenNothingCanBeArchived(t *testing.T) {
	t.Parallel()
	sizes := []int{3*mib + 5, 700 * kib, 700 * kib, 700 * kib, 1}
	s, inos := newFullSite(t, sizes...)
	for i, ino := range inos {
		s.expect(ino, random(uint64(i), sizes[i]))
	}
	// The largest read there is, over two of the agent's spans.
	straddling := make([]byte, inode.MaxIO)
	_, _, err := s.Read(s.ctx, inos[0], straddling, mib+1, filedata.ReadOptions{})
	s.must(err)
	if string(straddling) != string(random(0, sizes[0])[mib+1:][:inode.MaxIO]) {
		t.Fatal("a read over two spans has the wrong bytes")
	}
	var readers sync.WaitGroup
	for i, ino := range inos {
		readers.Go(func() {
			if err := s.compare(ino, 0, random(uint64(i), sizes[i])); err != nil {
				t.Errorf("file %d, read beside others: %v", i, err)
			}
		})
	}
	readers.Wait()
}

func TestNothingButReadingTakesTheStagingReserve(t *testing.T) {
	t.Parallel()
	s, inos := newFullSite(t, mib, 3*mib)
	small, large := inos[0], inos[1]
	takers := map[string]func() error{
		"write": func() error {
			_, err := s.Write(s.ctx, small, []byte("x"), 0, fs.WriteOptions{})
			return err
		},
		"writable mapping": func() error {
			_, _, err := s.Read(s.ctx, small, make([]byte, 1), 0, filedata.ReadOptions{Exclusive: true})
			return err
		},
		"fallocate": func() error { return s.Allocate(s.ctx, small, fs.Allocation{Length: 2 * mib}) },
	}
	refuseAll := func(state string) {
		t.Helper()
		for name, take := range takers {
			if err := take(); !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("%s of a file that %s gives %v, want ENOSPC", name, state, err)
			}
		}
	}
	refuseAll("is offline")
	failures, err := s.Agents.StageFiles(s.ctx, []format.Ino{small})
	if err != nil || !errors.Is(failures[0], syscall.ENOSPC) {
		t.Fatalf("staging on request gives %v and %v, want ENOSPC", failures, err)
	}

	// A file that a reader has staged into the reserve must stay fit to be released.
	takers["pin"] = func() error { return s.Tiering().SetPinned(s.ctx, small, true) }
	for name, take := range takers {
		s.expect(small, random(0, mib))
		err := take()
		if name == "pin" && err == nil && s.stat(small).OnlineBytes == 0 {
			s.must(s.Tiering().SetPinned(s.ctx, small, false)) // the agent released it first
		} else if !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("%s of a file that has been read gives %v, want ENOSPC", name, err)
		}
	}
	if got := s.fillUp("more"); got != 0 {
		t.Fatalf("writers got %d bytes of what readers had used", got)
	}
	s.expect(large, random(1, 3*mib))

	s.unlink(format.RootIno, "ballast")
	s.write(small, []byte("x"), 0)
}

// truncateAsMount sets a size in the way that a mount does.
func (s *site) truncateAsMount(ino format.Ino, size int) error {
	_, err := s.SetAttr(s.ctx, ino, fs.AttrChange{Size: new(uint64(size)), BlocksWriteBack: true})
	return err
}

func TestTruncatesLeaveTheStagingReserveToReaders(t *testing.T) {
	t.Parallel()
	s, inos := newFullSite(t, mib, mib, mib)
	sizes := []int{mib - 1, mib + 1, mib - blockdev.BlockSize}
	for i, ino := range inos {
		s.expect(ino, random(uint64(i), mib))
		s.must(s.truncateAsMount(ino, sizes[i]))
	}
	for i, ino := range inos {
		s.release(ino)
		s.expect(ino, resized(random(uint64(i), mib), sizes[i]))
	}
}

func TestWithoutTheFeatureATruncateInTheStagingReserveIsRefused(t *testing.T) {
	t.Parallel()
	s := newImageWithout(t, 8, format.FeatureOfflineTruncate)
	s.join()
	s, inos := fillSite(s, mib)
	s.expect(inos[0], random(0, mib))
	if err := s.truncateAsMount(inos[0], mib-1); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the truncate gives %v, want ENOSPC", err)
	}
	s.expect(inos[0], random(0, mib))
	s.must(s.truncateAsMount(inos[0], 0))
}

func TestAVolumeWithNoRepoKeepsNoStagingReserve(t *testing.T) {
	t.Parallel()
	if got := newSite(t, 8).fillUp("all"); got != 8*mib {
		t.Fatalf("writers got %d bytes of 8 MiB", got)
	}
}

func TestAWriterIsRefusedThoughReadersKeepStaging(t *testing.T) {
	t.Parallel()
	s, inos := newFullSite(t, 3*mib)
	var stop atomic.Bool
	var reader sync.WaitGroup
	reader.Go(func() {
		for !stop.Load() {
			if err := s.compare(inos[0], 0, random(0, 3*mib)); err != nil {
				t.Error(err)
				return
			}
		}
	})
	got := s.fillUp("more")
	stop.Store(true)
	reader.Wait()
	if got != 0 {
		t.Fatalf("the writer got %d bytes", got)
	}
}
