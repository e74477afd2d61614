package agent

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

var errSlowDown = errors.New("slow down")

func TestReadersWaitOutAnOutageAndHoldUpNoOthers(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("busy") + s.repo("calm") + "[[rule]]\nmatch = \"other\"\ncopies = [\"calm\"]\narchive_after = \"1d\"\n" +
		"[[rule]]\ncopies = [\"busy\"]\narchive_after = \"1d\"\n")
	s.tuning.stallTimeout = 2 * time.Second
	s.startAgent()
	other := s.offline("other", random(7, 10))
	inos := s.createMany(40, 10) // more than there are slots for fetches
	s.archive(inos...)
	s.release(inos...)

	s.repos.beforeRead.set(func(_ context.Context, name string) error {
		if name == "busy" {
			return &repo.TransientError{Err: errSlowDown}
		}
		return nil
	})
	var readers sync.WaitGroup
	for _, ino := range inos {
		readers.Go(func() {
			if _, err := s.read(ino, 0, 10); err != nil {
				t.Error(err)
			}
		})
	}
	time.Sleep(s.tuning.stallTimeout + time.Second)
	s.expect(other, random(7, 10))
	s.repos.beforeRead.set(nil)
	readers.Wait()
}

func TestAReadRecordsNothingAgainstDisksThatAreAway(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	ino := s.offline("f", random(1, 5000))
	for _, away := range [][]string{{"0", "1", "2"}, {"0", "1"}, {"0"}} {
		remount := s.unmount("cold", away...)
		_, err := s.read(ino, 0, 5000)
		remount()
		if obj := s.object(ino); (err == nil) != (len(away) == 1) || obj.Degraded || obj.Checked.IsZero() {
			t.Fatalf("with %v away, the read gave %v, and the object became %+v", away, err, obj)
		}
	}
}

func TestTheStagerObeysRetryAfter(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	ino := s.offline("f", random(1, 10))
	var refused atomic.Pointer[time.Time]
	s.repos.beforeRead.set(func(context.Context, string) error {
		now := time.Now()
		if refused.CompareAndSwap(nil, &now) {
			return &repo.TransientError{Err: errSlowDown, RetryAfter: time.Second}
		}
		if waited := now.Sub(*refused.Load()); waited < time.Second {
			t.Errorf("the repo was asked again after %v", waited)
		}
		return nil
	})
	s.expect(ino, random(1, 10))
}
