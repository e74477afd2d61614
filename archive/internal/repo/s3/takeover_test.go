package s3_test

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/scout-archive/scout/archive/internal/repo"
)

var preconditionFailed = failing(http.StatusPreconditionFailed, "PreconditionFailed")

func conditional(r *http.Request) bool {
	return r.Header.Get("If-Match")+r.Header.Get("If-None-Match") != ""
}

func ignoreConditions(_ http.ResponseWriter, r *http.Request) bool {
	r.Header.Del("If-Match")
	r.Header.Del("If-None-Match")
	return false
}

// conditionQuirks are the ways in which servers treat conditional writes.
var conditionQuirks = map[string][]quirk{
	"AWS":  nil,
	"Ceph": {when(func(r *http.Request) bool { return strings.Contains(r.Header.Get("If-Match"), `"`) }, preconditionFailed)},
	"Ceph with versions": {
		when(func(r *http.Request) bool { return r.Header.Get("If-Match") != "" }, preconditionFailed),
		ignoreConditions,
	},
	"B2":      {when(conditional, failing(http.StatusNotImplemented, "NotImplemented"))},
	"ignored": {ignoreConditions},
}

func eachConditionQuirk(t *testing.T, test func(*testing.T, *server, []quirk)) {
	for name, quirks := range conditionQuirks {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newServer(t, false)
			s.setQuirks(quirks...)
			must(t, driver.Init(t.Context(), s.cfg, nil, owner))
			test(t, s, quirks)
		})
	}
}

func successor(volume byte) repo.Identity {
	return repo.Identity{Archive: owner.Archive, Volume: [16]byte{volume}, Epoch: owner.Epoch + 1}
}

func (s *server) wantOwner(t *testing.T, want repo.Identity) {
	t.Helper()
	got, err := driver.Owner(t.Context(), s.cfg)
	if err != nil || got != want {
		t.Fatalf("the owner is %+v, %v; want %+v", got, err, want)
	}
}

func TestOfVolumesThatTakeOverAtOnceOnlyOneSucceeds(t *testing.T) {
	eachConditionQuirk(t, func(t *testing.T, s *server, quirks []quirk) {
		// Without exclusion, each would read its own mark back before the next one's arrives.
		var queue sync.Mutex
		s.setQuirks(append(quirks, when(writesMark, func(http.ResponseWriter, *http.Request) bool {
			queue.Lock()
			defer queue.Unlock()
			time.Sleep(50 * time.Millisecond)
			return false
		}))...)
		var rivals sync.WaitGroup
		won := make(chan repo.Identity, 3)
		for volume := range byte(cap(won)) {
			rivals.Go(func() {
				if driver.TakeOwnership(t.Context(), s.cfg, successor(10+volume)) == nil {
					won <- successor(10 + volume)
				}
			})
		}
		rivals.Wait()
		if len(won) != 1 {
			t.Fatalf("%d volumes took over", len(won))
		}
		s.wantOwner(t, <-won)
		if data, _ := s.held(t, "a/b/scout-claims/"); data > 0 {
			t.Errorf("%d claims are left", data)
		}
	})
}

// The rival writes no intent, as an earlier release would not.
func TestARivalsMarkIsNotTakenForAQuirk(t *testing.T) {
	eachConditionQuirk(t, func(t *testing.T, s *server, quirks []quirk) {
		if strings.HasSuffix(t.Name(), "ignored") {
			return // such a server tells of no rival
		}
		elsewhere := newServer(t, false)
		must(t, driver.Init(t.Context(), elsewhere.cfg, nil, successor(9)))
		rival := when(writesMark, times(1, func(http.ResponseWriter, *http.Request) bool {
			if err := copyMark(elsewhere.store, s.store); err != nil {
				t.Error(err)
			}
			return false
		}))
		s.setQuirks(append([]quirk{rival}, quirks...)...)
		if err := driver.TakeOwnership(t.Context(), s.cfg, successor(3)); !errors.Is(err, repo.ErrNotOwner) {
			t.Errorf("taking over gave %v", err)
		}
		s.wantOwner(t, successor(9))
	})
}

func copyMark(from, to *s3mem.Backend) error {
	mark, err := from.GetObject("scout", "a/b/scout-mark", nil)
	if err != nil {
		return err
	}
	_, err = to.PutObject("scout", mark.Name, mark.Metadata, mark.Contents, mark.Size, nil)
	return err
}

func TestCephStillGetsACondition(t *testing.T) {
	s, _ := open(t)
	unconditional := func(r *http.Request) bool { return writesMark(r) && !conditional(r) }
	s.setQuirks(conditionQuirks["Ceph"][0], when(unconditional, accessDenied))
	must(t, driver.TakeOwnership(t.Context(), s.cfg, successor(3)))
}

func TestTheIntentOfACrashedVolumeLapses(t *testing.T) {
	t.Parallel()
	clock := gofakes3.FixedTimeSource(time.Now())
	s := newServer(t, false, s3mem.WithTimeSource(clock))
	must(t, driver.Init(t.Context(), s.cfg, nil, owner))
	s.setQuirks(when(writesMark, accessDenied), lacking("s3:DeleteObject"))
	wantError(t, driver.TakeOwnership(t.Context(), s.cfg, successor(3)), "s3:PutObject")
	s.setQuirks()
	wantError(t, driver.TakeOwnership(t.Context(), s.cfg, successor(4)), "try again in 5m0s")
	clock.Advance(6 * time.Minute)
	must(t, driver.TakeOwnership(t.Context(), s.cfg, successor(4)))
	s.wantOwner(t, successor(4))
}

func TestAnObjectThatASuccessorMayHaveListedIsNotTakenBack(t *testing.T) {
	s, r := open(t)
	s.setQuirks(when(forObject, times(1, func(w http.ResponseWriter, req *http.Request) bool {
		s.fake.ServeHTTP(w, req)
		if err := driver.TakeOwnership(t.Context(), s.cfg, successor(3)); err != nil {
			t.Error(err)
		}
		return true
	})))
	if _, err := tryPut(t, r, 10); !errors.Is(err, repo.ErrNotOwner) {
		t.Fatal(err)
	}
	list(t, r, 1)
}

func TestAMarkIsWrittenWithItsFrozenBytes(t *testing.T) {
	const want = `{"version":1,"archive":"01000000000000000000000000000000","repo":"offsite","epoch":1,` +
		`"volume":"02000000000000000000000000000000"}` +
		"\nf0886507b35f289760ceac5aa38bf8e822ccbb3a543a2c5d4aea52a754e8284b\n"
	s := newServer(t, false)
	must(t, driver.Init(t.Context(), s.cfg, nil, owner))
	mark, err := s.store.GetObject("scout", "a/b/scout-mark", nil)
	must(t, err)
	defer mark.Contents.Close()
	got, err := io.ReadAll(mark.Contents)
	if err != nil || string(got) != want {
		t.Fatalf("the format has changed: %v\n got %q\nwant %q", err, got, want)
	}
	s.wantOwner(t, owner)
}
