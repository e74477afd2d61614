package agent

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/config/coolness"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// waitedOn returns a site whose agent moves only for a writer that waits.
func waitedOn(t *testing.T, config string) *site {
	t.Helper()
	s := newSite(t, 16)
	s.tuning.poll = time.Hour
	s.configure(s.repo("cold") + never + config)
	s.startAgent()
	return s
}

func (s *site) allocate(ino format.Ino, size uint64) error {
	ctx, cancel := context.WithTimeout(s.ctx, 30*time.Second)
	defer cancel()
	return s.Allocate(ctx, ino, fs.Allocation{Length: size})
}

func TestACrowdOfWritersIsRefusedToo(t *testing.T) {
	t.Parallel()
	s := waitedOn(t, "")
	s.must(s.Tiering().SetPinned(s.ctx, s.create(format.RootIno, "ballast", random(1, 12*mib)), true))
	var writers sync.WaitGroup
	for _, ino := range s.createMany(64, 0) {
		writers.Go(func() {
			if err := s.allocate(ino, 8*mib); !errors.Is(err, syscall.ENOSPC) {
				t.Error(err)
			}
		})
	}
	writers.Wait()
}

func TestFilesStagedAheadGiveWayToWhoeverWaits(t *testing.T) {
	t.Parallel()
	s := waitedOn(t, "")
	inos := s.createMany(5, mib)
	s.archive(inos...)
	defer s.Inodes.Heat.KeepOnline(inos...)()
	big := s.create(format.RootIno, "big", random(1, 12*mib))
	if got := s.states(inos); got[0] != 'o' || got[4] != '.' {
		t.Fatalf("not just as many as needed, oldest first: %s", got)
	}
	s.archive(big)
	s.release(big)
	s.must(s.Tiering().AwaitOnline(s.ctx, inos[0]))
	s.must(s.Tiering().AwaitOnline(s.ctx, inos[1]))
	s.write(big, []byte("x"), 0)
}

// rank stores a place in the order of release.
func (s *site) rank(ino format.Ino, heat format.Heat) {
	s.Helper()
	files, err := s.Catalog.Residency.Residents(s.ctx, []format.Ino{ino})
	s.must(err)
	s.must(s.Catalog.Residency.SetHeat(s.ctx, &files[0], heat))
}

func TestAnOpenFileThatCoolsFastHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	s := waitedOn(t, "[space]\ncoolness = \"onfs\"\n")
	closed, open := s.create(format.RootIno, "closed", random(1, 10*mib)), s.create(format.RootIno, "open", []byte("x"))
	s.archive(closed, open)
	var rare coolness.History
	rare.Add(time.Now().AddDate(-10, 0, 0), time.Millisecond)
	rare.Add(time.Now(), time.Millisecond)
	s.rank(open, format.Heat{History: rare})
	defer s.open(open).Close(s.ctx)
	s.must(s.allocate(s.create(format.RootIno, "new", nil), 10*mib))
}
