package client_test

import (
	"context"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

func TestCloseWhileCallsRun(t *testing.T) {
	s := newSite(t)
	s.releaseOutside(newShelf(), s.write("offline", random(1, 100)))
	c := s.join(client.Options{})
	var workers sync.WaitGroup
	var written [4]atomic.Int64
	for w := range written {
		f := must(c.Create(s.ctx, fmt.Sprint(w)))
		workers.Go(func() {
			for {
				if _, err := f.Write(make([]byte, 100)); err != nil {
					s.want(err, fs.ErrClosed)
					s.want(f.Close(), fs.ErrClosed)
					return
				}
				written[w].Add(100)
			}
		})
	}
	waiting := must(c.Open(s.ctx, "offline"))
	workers.Go(func() { s.want(failure(waiting.Read(make([]byte, 1))), fs.ErrClosed) })
	testvol.Await(t, "some writes", func() bool { return written[0].Load() > 10_000 })
	s.want(c.Err(), nil)
	s.must(c.Close(s.ctx))
	workers.Wait()
	<-c.Done()
	for _, err := range []error{c.Err(), c.Close(s.ctx), c.Sync(s.ctx), c.Stage(s.ctx, 1), failure(c.Stat(s.ctx, ".")), failure(c.FS(s.ctx).Open("."))} {
		s.want(err, fs.ErrClosed)
	}
	for w := range written {
		if size := s.stat(fmt.Sprint(w)).Size; size < written[w].Load() {
			t.Errorf("%d bytes were written, and %d kept", written[w].Load(), size)
		}
	}
}

func TestAWaitEndsWithItsContextOrItsFile(t *testing.T) {
	s := newSite(t)
	s.releaseOutside(newShelf(), s.write("offline", random(1, 100)))
	observer := s.startArchive("")
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	cancelled, closed := must(s.Open(ctx, "offline")), must(s.Open(s.ctx, "offline"))
	var readers sync.WaitGroup
	readers.Go(func() { s.want(failure(cancelled.Read(make([]byte, 1))), context.Canceled) })
	readers.Go(func() { s.want(failure(closed.Read(make([]byte, 1))), fs.ErrClosed) })
	testvol.Await(t, "both to be listed", func() bool { return len(must(observer.Agents.Waiters(s.ctx))) == 2 })
	cancel()
	s.must(closed.Close())
	readers.Wait()
	s.must(cancelled.Close())
	s.want(s.Mkdir(ctx, "late", 0o755), context.Canceled)
}

func TestCloseWithNoTimeLeft(t *testing.T) {
	s := newSite(t)
	s.releaseOutside(newShelf(), s.write("offline", random(1, 100)))
	waiting := must(s.Open(s.ctx, "offline"))
	var reader sync.WaitGroup
	reader.Go(func() {
		if _, err := waiting.Read(make([]byte, 1)); err == nil {
			t.Error("a read with no agent succeeded")
		}
	})
	ended, end := context.WithCancel(s.ctx)
	end()
	if err := s.Close(ended); err != nil { // it may leave before it notices
		s.want(err, context.Canceled)
	}
	reader.Wait()
	s.want(s.Err(), fs.ErrClosed)
}
