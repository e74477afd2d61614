package retention_test

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestRetentionEndsOnTimeAndCanOnlyBeLengthened(t *testing.T) {
	s := newSite(t)
	a, b, ctx := s.join(0), s.join(0), t.Context()
	a.add("f")
	must(t, b.retainFor("f", year))
	if got, want := a.retention("f").Until.Time(), s.time.Wall().Add(year); !got.Equal(want) {
		t.Errorf("it is retained until %v, want %v", got, want)
	}
	must(t, a.retainFor("f", 7*year))
	for _, c := range []struct{ got, want error }{
		{a.retainFor("f", 7*year-time.Second), retention.ErrShorter},
		{a.retainFor("f", 101*year), retention.ErrTooLong},
		{a.retainFor("f", 0), retention.ErrPast},
		{errorOf(a.EndAt(ctx, s.time.Wall().AddDate(1000, 0, 0))), retention.ErrTooLong},
		{errorOf(a.EndAt(ctx, s.time.Wall())), retention.ErrPast},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("got %v, want %v", c.got, c.want)
		}
	}
	a.hold("f")
	a.unhold("f")
	a.pass(7*year - time.Second)
	wantRefused(t, "a removal", b.Rm("f"))
	a.hold("f")
	a.pass(time.Second)
	b.wantRetained(false, "f")
	wantRefused(t, "a removal under the hold", b.Rm("f"))
	b.unhold("f")
	must(t, b.Rm("f"))
	s.finish()
}

func TestAClockSetForwardDoesNotEndRetention(t *testing.T) {
	s := newSite(t)
	a := s.join(0)
	a.add("f")
	must(t, a.retainFor("f", 100*day))
	a.clock.SetWrongBy(50 * year)
	a.pass(day)
	a.wantRetained(true, "f")

	// Nor does it on a node that takes the lead, nor on a lone one that is started again and again.
	b := s.join(50 * year)
	wantRefused(t, "a removal", b.Rm("f"))
	a.Crash()
	testvol.Await(t, "the lead", b.Node.Node.Candidate.Leading)
	for range 3 {
		b.pass(32 * day)
		must(t, b.Leave())
		b = s.join(50 * year)
		b.wantRetained(true, "f")
	}
	// Nor does a retention that begins on such a node last for those fifty years.
	b.add("g")
	must(t, b.retainFor("g", 100*day))
	b.clock.SetWrongBy(0)
	b.pass(3*day - time.Second)
	b.wantRetained(true, "f")
	b.pass(time.Second)
	b.wantRetained(false, "f")
	b.pass(97*day - time.Second)
	b.wantRetained(true, "g")
	b.pass(3 * day)
	b.wantRetained(false, "g")
	s.finish()
}

func TestAClockSetBackDoesNotShortenRetention(t *testing.T) {
	s := newSite(t)
	a, slow := s.join(0), s.join(-10*year)
	a.add("first", "by slow", "by leader")
	a.hold("first")
	a.pass(day)
	must(t, slow.retainFor("by slow", year))
	a.clock.SetWrongBy(-10 * year)
	a.pass(100 * day) // in which the volume's clock stands still
	must(t, a.retainFor("by leader", year))
	a.clock.SetWrongBy(0)
	a.pass(year - 100*day)
	a.wantRetained(true, "by slow")
	a.pass(100*day - time.Second)
	a.wantRetained(true, "by leader")
	a.pass(day)
	a.wantRetained(false, "by slow", "by leader")
	s.finish()
}

func TestDowntimeIsMadeUpSlowly(t *testing.T) {
	s := newSite(t)
	a := s.join(0)
	a.add("over", "long", "new", "brief")
	must(t, errors.Join(a.retainFor("over", day), a.retainFor("long", 300*day), a.Leave()))
	s.time.Pass(2 * day)
	a = s.join(0)
	a.wantRetained(true, "over")

	// The lag neither lengthens nor shortens what begins now.
	must(t, errors.Join(a.retainFor("new", 100*day), a.retainFor("brief", time.Minute)))
	a.pass(time.Minute - time.Second)
	a.wantRetained(true, "brief")
	a.pass(10 * time.Second)
	a.wantRetained(false, "brief")
	a.pass(100*day - 70*time.Second)
	a.wantRetained(true, "new")
	a.pass(10 * time.Second)
	a.wantRetained(false, "new", "over")
	a.pass(198*day - time.Minute)
	a.wantRetained(true, "long")
	a.pass(time.Minute)
	a.wantRetained(false, "long")
	s.finish()
}

func (h host) lastSeq() format.Seq {
	h.T.Helper()
	seq, err := backup.New(h.Inodes).LastSeq(h.T.Context())
	must(h.T, err)
	return seq
}

func TestAShorterKeepWaitsForTheOldPeriod(t *testing.T) {
	s := newSite(t)
	a := s.join(0)
	keep := func(period string) { a.Configure("[trash]\nkeep = \"" + period + "\"\n") }
	wantKeep := func(want time.Duration) {
		t.Helper()
		if got := a.expiry().Keep; got != want {
			t.Fatalf("after %v, keep is %v, want %v", s.time.Monotonic(), got, want)
		}
	}
	keep("30d")
	keep("10d")
	wantKeep(10 * day) // the volume does not use retention yet
	a.add("f")
	a.hold("f")
	a.unhold("f")
	change := a.lastSeq()

	keep("0s")
	a.clock.SetWrongBy(year)
	a.pass(5 * day)
	keep("1d") // which does not begin the wait again
	a.clock.SetWrongBy(0)
	a.pass(5*day - time.Second)
	wantKeep(10 * day)
	if e := a.expiry(); e.Before > change {
		t.Fatalf("the change %d has expired early: %+v", change, e)
	}
	a.pass(time.Second)
	wantKeep(day)
	if e := a.expiry(); e.Before <= change {
		t.Fatalf("the change %d has not expired: %+v", change, e)
	}
	keep("1h")
	keep("20d")
	a.pass(30 * day)
	wantKeep(20 * day)
	s.finish()
}

// The sequence numbers here follow the real clock, and so say nothing of the time that the test lets pass.
func TestChangesExpireByTheVolumesClockNeverEarlyAndSeldomLate(t *testing.T) {
	s := newSite(t)
	a, rng := s.join(0), rand.New(rand.NewPCG(1, 2))
	a.add("held", "f")
	a.hold("held")
	made := map[format.Seq]time.Duration{}
	for range testvol.Scale(60) {
		must(t, a.SetXattr(t.Context(), a.Ino("f"), "user.x", nil, 0))
		made[a.lastSeq()] = s.time.Monotonic()
		a.pass(time.Duration(rng.IntN(12*60)) * time.Minute)
		before := a.expiry().Before
		for seq, at := range made {
			if age := s.time.Monotonic() - at; seq < before && age < 7*day || seq >= before && age > 9*day {
				t.Fatalf("change %d is %v old, and those before %d have expired", seq, age, before)
			}
		}
	}
	s.finish()
}
