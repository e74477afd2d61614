package retention_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

const masters = "[namespace.masters]\npath = \"masters\"\nretain = \"7y\"\nretain_after = \"1h\"\n"

// notice is how long the leader may take to meet a change: a sixteenth of retain_after. Time passes here
// in leaps, so each test lets this much pass by itself, or the wait might begin only after a long one.
const notice = 4 * time.Minute

// newSiteInThePast has sequence numbers and ctimes that are years ahead, as after a clock was once set forward.
func newSiteInThePast(t *testing.T) *site {
	s := newSite(t)
	s.time = testvol.NewClock(time.Now().Add(-50 * year).Truncate(time.Second))
	return s
}

func TestANamespaceRetainsWhatHasBeenLeftAlone(t *testing.T) {
	s := newSiteInThePast(t)
	a, b, ctx := s.join(0), s.join(0), t.Context()
	a.Mkdir("masters", "masters/old")
	a.add("outside", "masters/old/there", "masters/brief")
	b.Configure(masters)
	must(t, a.retainFor("masters/brief", 30*time.Minute))
	b.add("masters/new", "masters/busy", "masters/moved", "masters/written", "masters/read")
	must(t, errorOf(b.Copier().MakePartial(ctx, b.At("masters/partial"), 10, []byte("note"))))
	writer, _, err := a.Open(ctx, a.Ino("masters/written"))
	must(t, err)
	writer.MarkWriting()
	reader, _, err := a.Open(ctx, a.Ino("masters/read"))
	must(t, err)

	a.pass(notice)
	a.pass(59*time.Minute - notice)
	a.wantRetained(false, "masters/new", "masters/old/there", "masters/brief")
	must(t, b.Tiering().SetPinned(ctx, b.Ino("masters/new"), true)) // which is no change
	must(t, errors.Join(b.Append("masters/busy", 1), b.Mv("masters/moved", "masters/old/moved")))
	a.pass(6 * time.Minute)
	b.wantRetained(true, "masters/new", "masters/old/there", "masters/brief", "masters/read")
	b.wantRetained(false, "masters/busy", "masters/old/moved", "masters/written")
	if got, want := b.retention("masters/new").Until.Time(), s.time.Wall().Add(7*year); !got.Equal(want) {
		t.Errorf("it is retained until %v, want %v", got, want)
	}
	wantRefused(t, "a rename", b.Mv("masters/old", "masters/older"))

	a.pass(59 * time.Minute)
	must(t, errors.Join(writer.Close(ctx), reader.Close(ctx)))
	a.pass(6 * time.Minute)
	b.wantRetained(true, "masters/busy", "masters/old/moved")
	b.wantRetained(false, "masters/written") // it has only just been closed
	a.pass(65 * time.Minute)
	b.wantRetained(true, "masters/written")
	b.wantRetained(false, "outside", "masters/partial")

	// A file is retained once for each of its contents.
	a.pass(7 * year)
	must(t, errors.Join(b.Append("masters/busy", 1), b.Set("masters/new", fs.AttrChange{Mode: new(uint32(0o600))})))
	a.pass(notice)
	a.pass(time.Hour)
	b.wantRetained(true, "masters/busy")
	b.wantRetained(false, "masters/new")
	s.finish()
}

func TestNoConfigurationEndsANamespacesRetention(t *testing.T) {
	s := newSiteInThePast(t)
	a := s.join(0)
	a.Configure(masters)
	a.add("masters/f")
	a.pass(notice)
	a.pass(time.Hour)
	began := s.time.Wall()
	wantUntil := func(period time.Duration) {
		t.Helper()
		if r := a.retention("masters/f"); !r.Retained || !r.Until.Time().Equal(began.Add(period)) {
			t.Fatalf("the file has %+v, want %v from %v", r, period, began)
		}
	}
	for _, text := range []string{
		strings.Replace(masters, "7y", "1s", 1), "[namespace.masters]\npath = \"masters\"\n",
		strings.Replace(masters, `path = "masters"`, `path = "elsewhere"`, 1), "", masters,
	} {
		a.Configure(text)
		a.pass(day)
		wantUntil(7 * year)
	}

	// A mistake that is put right in time does nothing. A longer period counts from the same start.
	a.Configure(strings.Replace(masters, "7y", "70y", 1))
	a.pass(59 * time.Minute)
	a.Configure(strings.Replace(masters, "7y", "10y", 1))
	wantUntil(7 * year)
	a.pass(2 * time.Minute)
	wantUntil(10 * year)
	a.pass(time.Hour)
	a.Configure(strings.Replace(masters, "7y", "70y", 1))
	a.pass(0)
	for _, period := range []string{"10y", "20y"} {
		a.Configure(strings.Replace(masters, "7y", period, 1))
		a.pass(day)
	}
	wantUntil(20 * year)

	// A file whose time has come does not escape by a configuration that is quicker than the leader.
	must(t, a.Add(inode.Caller{}, "masters/due", 1))
	a.pass(notice)
	s.time.Pass(time.Hour)
	a.Configure("")
	a.wantRetained(true, "masters/due")
	s.finish()
}

func TestTheWaitBeforeANamespaceRetainsOutlastsARestart(t *testing.T) {
	s := newSiteInThePast(t)
	a := s.join(0)
	a.Configure(masters)
	a.add("masters/f")
	a.pass(notice)
	for range 2 {
		a.wantRetained(false, "masters/f")
		a.pass(35 * time.Minute)
		must(t, a.Leave())
		a = s.join(0)
	}
	a.wantRetained(true, "masters/f")
	s.finish()
}
