package s3_test

import (
	"errors"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/s3"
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

// conditionHabits are the ways in which servers treat conditional writes.
var conditionHabits = map[string][]habit{
	"AWS":  nil,
	"Ceph": {when(func(r *http.Request) bool { return strings.Contains(r.Header.Get("If-Match"), `"`) }, preconditionFailed)},
	"Ceph with versions": {
		when(func(r *http.Request) bool { return r.Header.Get("If-Match") != "" }, preconditionFailed),
		ignoreConditions,
	},
	"B2":      {when(conditional, failing(http.StatusNotImplemented, "NotImplemented"))},
	"ignored": {ignoreConditions},
}

func eachConditionHabit(t *testing.T, test func(*testing.T, *server, []habit)) {
	for name, habits := range conditionHabits {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newServer(t, false)
			s.behave(habits...)
			must(t, s3.Init(t.Context(), s.cfg, nil, owner))
			test(t, s, habits)
		})
	}
}

func heir(volume byte) repo.Identity {
	return repo.Identity{Archive: owner.Archive, Volume: [16]byte{volume}, Epoch: owner.Epoch + 1}
}

func (s *server) wantOwner(t *testing.T, want repo.Identity) {
	t.Helper()
	got, err := s3.Owner(t.Context(), s.cfg)
	if err != nil || got != want {
		t.Fatalf("the owner is %+v, %v; want %+v", got, err, want)
	}
}

func TestOfVolumesThatTakeOverAtOnceOnlyOneSucceeds(t *testing.T) {
	eachConditionHabit(t, func(t *testing.T, s *server, habits []habit) {
		// Without exclusion, each would read its own mark back before the next one's arrives.
		var queue sync.Mutex
		s.behave(append(habits, when(writesMark, func(http.ResponseWriter, *http.Request) bool {
			queue.Lock()
			defer queue.Unlock()
			time.Sleep(50 * time.Millisecond)
			return false
		}))...)
		var rivals sync.WaitGroup
		won := make(chan repo.Identity, 3)
		for volume := range byte(cap(won)) {
			rivals.Go(func() {
				if s3.TakeOwnership(t.Context(), s.cfg, heir(10+volume)) == nil {
					won <- heir(10 + volume)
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

// The rival writes no claim, as an earlier release would not.
func TestARivalsMarkIsNotTakenForAQuirk(t *testing.T) {
	eachConditionHabit(t, func(t *testing.T, s *server, habits []habit) {
		if strings.HasSuffix(t.Name(), "ignored") {
			return // such a server tells of no rival
		}
		elsewhere := newServer(t, false)
		must(t, s3.Init(t.Context(), elsewhere.cfg, nil, heir(9)))
		rival := when(writesMark, times(1, func(http.ResponseWriter, *http.Request) bool {
			if err := copyMark(elsewhere.store, s.store); err != nil {
				t.Error(err)
			}
			return false
		}))
		s.behave(append([]habit{rival}, habits...)...)
		if err := s3.TakeOwnership(t.Context(), s.cfg, heir(3)); !errors.Is(err, repo.ErrNotOwner) {
			t.Errorf("taking over gave %v", err)
		}
		s.wantOwner(t, heir(9))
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
	s.behave(conditionHabits["Ceph"][0], when(unconditional, accessDenied))
	must(t, s3.TakeOwnership(t.Context(), s.cfg, heir(3)))
}

func TestTheClaimOfACrashedVolumeLapses(t *testing.T) {
	t.Parallel()
	clock := gofakes3.FixedTimeSource(time.Now())
	s := newServer(t, false, s3mem.WithTimeSource(clock))
	must(t, s3.Init(t.Context(), s.cfg, nil, owner))
	s.behave(when(writesMark, accessDenied), lacking("s3:DeleteObject"))
	wantError(t, s3.TakeOwnership(t.Context(), s.cfg, heir(3)), "s3:PutObject")
	s.behave()
	wantError(t, s3.TakeOwnership(t.Context(), s.cfg, heir(4)), "try again in 5m0s")
	clock.Advance(6 * time.Minute)
	must(t, s3.TakeOwnership(t.Context(), s.cfg, heir(4)))
	s.wantOwner(t, heir(4))
}

func TestAnObjectThatAnHeirMayHaveListedIsNotTakenBack(t *testing.T) {
	s, r := open(t)
	s.behave(when(forObject, times(1, func(w http.ResponseWriter, req *http.Request) bool {
		s.fake.ServeHTTP(w, req)
		if err := s3.TakeOwnership(t.Context(), s.cfg, heir(3)); err != nil {
			t.Error(err)
		}
		return true
	})))
	if _, err := tryPut(t, r, 10); !errors.Is(err, repo.ErrNotOwner) {
		t.Fatal(err)
	}
	list(t, r, 1)
}
