package sharing

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const ino = 7

var key = lock.Key{Space: leaderpb.SpaceInode, ID: ino}

// A world is one node's table, with a clock and a leader that grants everything.
type world struct {
	*Table
	clock    time.Time
	narrow   bool
	sharers  uint32
	requests int
}

func newWorld() *world {
	w := &world{clock: time.Unix(1000, 0), sharers: 2}
	w.Table = NewTable(w.answer, func() time.Time { return w.clock }, true)
	return w
}

func (w *world) answer(_ context.Context, req *leaderpb.SublockRequest) (*leaderpb.SublockReply, error) {
	w.requests++
	reply := &leaderpb.SublockReply{Narrow: w.narrow, Sharers: w.sharers}
	if !w.narrow || !req.GetFamilies() {
		reply.Granted = uint32(len(req.GetNames())) + min(req.GetRanges().GetCount(), 512)
	}
	return reply, nil
}

func rights() *lock.RangeRights {
	r := &lock.RangeRights{Range: key.Range()}
	r.Rights[lock.Concurrent].Add(ino)
	return r
}

func (w *world) hold() *Holding {
	w.Granted(rights(), nil)
	return w.Holding(ino)
}

// loseAfter has the node wait for the inode, change it so often, and lose it to a writer.
func (w *world) loseAfter(changes int) {
	w.Waiting(lock.Request{Key: key, Mode: lock.Write})
	for range changes {
		w.Prefers(ino, Change)
	}
	w.Revoked(lock.Request{Key: key, Mode: lock.Write})
}

func (w *world) want(t *testing.T, when string, shares bool) {
	t.Helper()
	if got := w.Prefers(ino, Lookup); got != shares {
		t.Errorf("%s: sharing is %v", when, got)
	}
}

func TestANodeSharesOnlyUnderContention(t *testing.T) {
	w := newWorld()
	w.loseAfter(0)
	w.loseAfter(1)
	w.want(t, "after one loss", false)
	w.loseAfter(1)
	w.want(t, "after two", true)
	w.clock = w.clock.Add(2 * contendedFor)
	w.want(t, "later", false)
	w.Revoked(lock.Request{Key: key, Mode: lock.Concurrent})
	w.want(t, "after an offer", true)

	w.hold()
	w.clock = w.clock.Add(maxAlone - 1)
	w.Met(ino)
	w.clock = w.clock.Add(maxAlone - 1)
	if w.Alone() != nil {
		t.Error("a holding ends while another node is at work")
	}
	w.want(t, "while it holds the inode", true)
	w.clock = w.clock.Add(1)
	if !slices.Equal(w.Alone(), []format.Ino{ino}) {
		t.Error("a holding lasts with no other node at work")
	}
	w.want(t, "alone", false)
}

func TestANodeThatSharesInVainStopsForAWhile(t *testing.T) {
	w := newWorld()
	share := func(changes uint64) {
		w.Revoked(lock.Request{Key: key, Mode: lock.Concurrent})
		w.hold().Applied(&txn.Change{Count: changes})
		w.Met(ino)
		w.Waiting(lock.Request{Key: key, Mode: lock.Read})
		w.Released(rights())
		w.Revoked(lock.Request{Key: key, Mode: lock.Concurrent})
	}
	share(1)
	share(enoughChanges)
	share(1)
	w.want(t, "after one failure in a row", true)
	share(1)
	w.want(t, "after two", false)
	w.clock = w.clock.Add(minRefusal)
	w.loseAfter(busyChanges)
	w.want(t, "after the refusal", true)

	for range maxLoneOffers {
		w.hold()
		w.Released(rights())
	}
	w.loseAfter(busyChanges)
	w.want(t, "after offers that nobody took up", false)
}

func TestFamiliesAndBatchesTakeOneRequest(t *testing.T) {
	w := newWorld()
	h := w.hold()
	var names []string
	for i := range 100 {
		names = append(names, fmt.Sprintf("rank7.%d.dat", i))
		if err := h.LockName(t.Context(), names[i], nil); err != nil || w.requests != 1 {
			t.Fatalf("name %d: %d requests, %v", i, w.requests, err)
		}
	}
	if hashOf("rank7.1.dat", true) == hashOf("rank8.1.dat", true) {
		t.Error("two ranks have one family")
	}
	w.narrow, w.requests, h = true, 0, w.hold()
	for i := range names {
		// The first request is told that there are no families.
		if err := h.LockName(t.Context(), names[i], slices.Values(names[i+1:])); err != nil || w.requests != 2 {
			t.Fatalf("name %d of a batch: %d requests, %v", i, w.requests, err)
		}
	}
}

func TestWritersThatKeepToAStrideSeldomAsk(t *testing.T) {
	const size, writers = 47008, 3
	w := newWorld()
	h := w.hold()
	for i := range uint64(1024 * writers) {
		if err := h.LockBytes(t.Context(), new(format.Inode), i%writers, (i/writers*8+i%writers)*size, size); err != nil {
			t.Fatal(err)
		}
	}
	if w.requests != 11*writers {
		t.Errorf("%d requests", w.requests)
	}
}

func TestOnlyTwoBusyNodesWithUnrelatedNamesTakeTurns(t *testing.T) {
	for _, c := range []struct {
		sharers uint32
		pause   time.Duration
		shares  bool
	}{{2, 0, false}, {3, 0, true}, {2, 10 * time.Millisecond, true}} {
		w := newWorld()
		w.sharers = c.sharers
		w.loseAfter(busyChanges)
		h := w.hold()
		for i := range busyRequests {
			w.clock = w.clock.Add(c.pause)
			if h.LockName(t.Context(), fmt.Sprint(i, "-0"), nil) != nil {
				w.Waiting(lock.Request{Key: key, Mode: lock.Write})
			}
			h.Applied(&txn.Change{Count: 1})
		}
		w.Released(rights())
		w.Revoked(lock.Request{Key: key, Mode: lock.Concurrent})
		w.want(t, fmt.Sprintf("%+v", c), c.shares)
	}
}

func TestANodeThatOnlyPassesThroughADirectoryStopsSharingIt(t *testing.T) {
	w := newWorld()
	w.loseAfter(busyChanges)
	w.hold()
	for range 2 * idleLookups {
		w.want(t, "just after a change", true)
	}
	w.Prefers(ino, Change)
	w.clock = w.clock.Add(maxIdle)
	for range idleLookups - 1 {
		w.want(t, "after a pause, as for a commit", true)
	}
	w.want(t, "after many lookups and no change", false)
	w.Released(rights())
	w.want(t, "after the release", false)
}
