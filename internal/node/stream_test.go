package node

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lock/filelock"
)

// connect gives a stream a new outbox, and returns a function that takes the messages sent since its last call.
func connect(t *testing.T, s *stream) (sent func() []*leaderpb.ToLeader) {
	outbox, messages := leaderpb.NewOutbox[leaderpb.ToLeader](), make(chan *leaderpb.ToLeader, 16)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outbox = outbox
	go func() {
		_ = outbox.Run(t.Context(), func(m *leaderpb.ToLeader) error {
			messages <- m
			return nil
		})
	}()
	return func() (all []*leaderpb.ToLeader) {
		synctest.Wait()
		for len(messages) > 0 {
			all = append(all, <-messages)
		}
		return all
	}
}

// rightTo returns one right to some inodes of the first range.
func rightTo(mode lock.Mode, inos ...uint64) lock.RangeRights {
	h := lock.RangeRights{Range: inodeKey(0).Range()}
	for _, ino := range inos {
		h.Rights[mode].Add(ino)
	}
	return h
}

func TestTheLeaderHearsOfAnOpenReferenceOnlyWhenItsLockGoes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o := newOpenRefs(new(stream), nil, nil)
		sent := connect(t, o.stream)
		o.add([]format.Ino{1, 1, 2})
		if got := o.reportReleased(rightTo(lock.Write, 1, 2)); got != nil {
			t.Errorf("giving up only the right to write reports %v", got)
		}
		for _, want := range [][]uint64{{1}, nil} {
			if got := o.reportReleased(rightTo(lock.Read, 1, 3)); !slices.Equal(got, want) {
				t.Errorf("a release reports %v, want %v", got, want)
			}
		}
		if got := o.report(); !slices.Equal(got, []uint64{1}) {
			t.Errorf("a new leader is told of %v", got)
		}
		if last, mayBeUnlinked := o.Drop(2); !last || mayBeUnlinked {
			t.Errorf("an unreported reference is the last %v, and may be unlinked %v", last, mayBeUnlinked)
		}
		if last, _ := o.Drop(1); last || len(sent()) != 0 {
			t.Error("dropping an unreported reference, and one of two, should send nothing")
		}
		last, mayBeUnlinked := o.Drop(1)
		if got := sent(); !last || !mayBeUnlinked || len(got) != 1 || got[0].GetDropOpenRef() != 1 {
			t.Errorf("dropping the last reference sends %v", got)
		}
	})
}

func TestOnlyTheWriteLockSparesAskingWhetherAnInodeIsOpen(t *testing.T) {
	life := newLifetime()
	life.fail(ErrClosed) // so any question to the leader fails
	o := newOpenRefs(new(stream), &Link{life: life}, nil)
	const here, elsewhere, nowhere = 1, 2, 3
	o.add([]format.Ino{here})
	o.setElsewhere(inodeKey(0).Range(), rightTo(lock.Read, elsewhere).Rights[lock.Read])
	for _, c := range []struct {
		ino               format.Ino
		writeLocked, asks bool
	}{{here, false, false}, {elsewhere, true, true}, {nowhere, true, false}, {nowhere, false, true}} {
		open, err := o.isOpen(t.Context(), c.ino, c.writeLocked)
		if open != (c.ino == here) || errors.Is(err, ErrClosed) != c.asks {
			t.Errorf("%+v: %v, %v", c, open, err)
		}
	}
	first := o.Watchers(elsewhere)
	if first == nil || o.Watchers(elsewhere) != first || o.Watchers(nowhere) != nil {
		t.Error("only an inode that is open elsewhere should have watchers, and one list of them")
	}
	o.dropWatchers(rightTo(lock.Write, elsewhere))
	if o.Watchers(elsewhere) == first {
		t.Error("the list outlasts the write lock")
	}
}

func TestAFileLockThatCrossesItsCancellationIsHeld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(stream)
		f := newFileLocks(newLifetime(), s, new(Link))
		l := filelock.Lock{Ino: 1, Type: filelock.Exclusive, End: 9}
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		result := make(chan error, 1)
		go func() { result <- f.Set(ctx, l, true) }()
		synctest.Wait()

		sent := connect(t, s)
		f.RepeatRequests()
		got := sent()
		if len(got) != 2 || got[0].GetFileLock().GetId() != 1 || got[1].GetCancelFileLock() != 1 {
			t.Errorf("a new leader gets %v, want the request and its cancellation", got)
		}
		f.Answered(&leaderpb.FileLockReply{Id: 1, Outcome: leaderpb.FileLockReply_OK})
		if err := <-result; err != nil || len(f.Report()) != 1 {
			t.Errorf("Set gives %v, and the node holds %v", err, f.Report())
		}

		l.Type = filelock.Unlock
		go func() { result <- f.Set(t.Context(), l, false) }()
		synctest.Wait()
		if held := f.Report(); held != nil {
			t.Errorf("while its unlock is on the way, the node reports %v", held)
		}
		f.Answered(&leaderpb.FileLockReply{Id: 2, Outcome: leaderpb.FileLockReply_OK})
	})
}
