package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

// newContendedSite returns a site with room for 14 MiB, less some that is pinned, and offline files whose contents are random(i, size).
// No agent runs.
func newContendedSite(t *testing.T, pinned, count, size int) (s *site, inos []format.Ino) {
	t.Helper()
	s = newSite(t, 16)
	s.configure(s.repo("cold") + never)
	leave := s.startAgent()
	defer leave()
	for i := range count {
		inos = append(inos, s.offlineFile(fmt.Sprint("f", i), random(uint64(i), size)))
	}
	s.must(s.Tiering().SetPinned(s.ctx, s.create(format.RootIno, "ballast", make([]byte, pinned)), true))
	return s, inos
}

// openToWrite does what a mount does.
func (s *site) openToWrite(c *member.Member, ino format.Ino) (*writer, error) {
	f, _, err := batch(c).Open(s.ctx, ino)
	if err != nil {
		return nil, err
	}
	if err := batch(c).Tiering().AwaitOnline(s.ctx, ino); err != nil {
		return nil, errors.Join(err, f.Close(s.ctx))
	}
	return &writer{batch(c), f}, nil
}

// keepWriting changes a file's first byte, too often for the agent to copy it, until done says so.
func keepWriting(f *writer, done func() bool) error {
	for {
		if err := f.write([]byte("x")); err != nil || done() {
			return errors.Join(err, f.Close())
		}
		time.Sleep(time.Millisecond)
	}
}

func TestWritersOfOfflineFilesTakeTurns(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ pinned, count, size int }{
		"three fit":            {0, 8, 4 * mib},
		"one fits beside pins": {9 * mib, 4, 3 * mib},
		"small files":          {12*mib + 512*kib, 5, mib},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, inos := newContendedSite(t, c.pinned, c.count, c.size)
			// The first halves of the files fill the device, and all the writers wait before any is served.
			for i, ino := range inos {
				err := s.Catalog.Residency.Stage(s.ctx, ino, s.stat(ino).DataVersion, random(uint64(i), c.size/2), 0)
				if !errors.Is(err, syscall.ENOSPC) {
					s.must(err)
				}
			}
			other, err := member.Join(s.ctx, s.image, member.Options{Log: s.log, NoKill: true})
			s.must(err)
			defer func() { s.must(other.Close(s.ctx)) }()
			var writers sync.WaitGroup
			for i, ino := range inos {
				writers.Go(func() {
					f, err := s.openToWrite([]*member.Member{s.Member, other}[i%2], ino)
					since := time.Now()
					if err == nil {
						err = keepWriting(f, func() bool { return time.Since(since) > 300*time.Millisecond })
					}
					if err != nil {
						t.Errorf("writer %d: %v", i, err)
					}
				})
			}
			s.await("all the writers wait", func() bool {
				waiters, err := s.Agents.Waiters(s.ctx)
				s.must(err)
				return len(waiters) == len(inos)
			})
			s.startAgent()
			writers.Wait()
			for i, ino := range inos {
				s.must(s.compare(ino, 0, append([]byte("x"), random(uint64(i), 100)[1:]...)))
			}
		})
	}
}

func TestOneProgramOpensMoreOfflineFilesThanFit(t *testing.T) {
	t.Parallel()
	s, inos := newContendedSite(t, 0, 2, 8*mib)
	s.startAgent()
	for _, ino := range inos {
		f, err := s.openToWrite(s.Member, ino)
		s.must(err)
		defer f.Close()
		s.write(ino, []byte("x"), 0)
	}
}

func TestAWaitForATurnIsListedAndHoldsUpNoRefusal(t *testing.T) {
	t.Parallel()
	s, inos := newContendedSite(t, 0, 2, 8*mib)
	s.startAgent()
	small, neverFits := s.offlineFile("small", random(2, 2*mib)), s.offlineFile("never fits", random(3, 12*mib))
	stop, ended := make(chan struct{}), make(chan error)
	write := func(ino format.Ino) {
		f, err := s.openToWrite(s.Member, ino)
		s.must(err)
		go func() {
			ended <- keepWriting(f, func() bool {
				select {
				case <-stop:
					return true
				default:
					return false
				}
			})
		}()
	}
	write(inos[0])
	refused := make(chan error)
	go func() { refused <- s.Tiering().AwaitOnline(s.ctx, inos[1]) }()
	s.await("the second writer is cancelled", func() bool {
		waiters, err := s.Agents.Waiters(s.ctx)
		s.must(err)
		cancelled, err := s.Agents.CancelWaiters(s.ctx, waiters)
		s.must(err)
		return cancelled == 1 && waiters[0].Ino == inos[1]
	})
	if err := <-refused; !errors.Is(err, syscall.ECANCELED) {
		t.Errorf("the cancelled wait gives %v", err)
	}
	s.expectState(inos[1], inode.StateOffline)

	// The end of a small turn would not make room, so nobody waits for it.
	stop <- struct{}{}
	s.must(<-ended)
	s.must(s.Tiering().SetPinned(s.ctx, inos[0], true))
	write(small)
	if err := s.Tiering().AwaitOnline(s.ctx, neverFits); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a file that cannot fit gives %v", err)
	}
	stop <- struct{}{}
	s.must(<-ended)
}

func TestAWriterLeavesTheLineWhenItsFileIsTruncatedOrRemoved(t *testing.T) {
	t.Parallel()
	s, inos := newContendedSite(t, 0, 4, 8*mib)
	s.startAgent()
	holder, err := s.openToWrite(s.Member, inos[0])
	s.must(err)
	var stop atomic.Bool
	held := make(chan error)
	go func() { held <- keepWriting(holder, stop.Load) }()
	defer func() {
		stop.Store(true)
		s.must(<-held)
	}()

	// They are listed here in the order in which they come, and leave from the back.
	cases := []struct {
		change func()
		want   error
	}{
		{func() { s.truncate(inos[1], 2*mib) }, nil},
		{func() { s.unlink(format.RootIno, "f2") }, syscall.ESTALE},
		{func() { s.truncate(inos[3], 0) }, nil},
	}
	var outcomes []chan error
	for i, ino := range inos[1:] {
		outcome := make(chan error, 1)
		outcomes = append(outcomes, outcome)
		go func() {
			f, err := s.openToWrite(s.Member, ino)
			if err == nil {
				err = f.Close()
			}
			outcome <- err
		}()
		s.await("the writer waits", func() bool {
			waiters, err := s.Agents.Waiters(s.ctx)
			s.must(err)
			return len(waiters) == i+1
		})
	}
	for i, c := range slices.Backward(cases) {
		c.change()
		if err := <-outcomes[i]; !errors.Is(err, c.want) {
			t.Fatalf("the writer of f%d gets %v, want %v", i+1, err, c.want)
		}
	}
}

// A writer is a file that one node has open for writing.
type writer struct {
	session fs.Session
	file    *fs.File
}

func (w *writer) write(p []byte) error {
	return writeAll(context.Background(), w.session, w.file.Ino(), p)
}

func (w *writer) Close() error { return w.file.Close(context.Background()) }
