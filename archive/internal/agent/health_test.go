package agent

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

// health returns a report with no part older than the call.
func (s *site) health() (h *agentpb.Health) {
	s.Helper()
	asked := time.Now()
	s.await("the health is fresh", func() bool {
		var err error
		h, err = Health(s.ctx, s.Member, time.Since(asked))
		s.must(err)
		return rpc.Time(h.Backlog.GetMeasured()).After(asked) && rpc.Time(h.Probed).After(asked) && rpc.Time(h.Counted).After(asked)
	})
	return h
}

func (s *site) backlog() backlog.Summary {
	s.Helper()
	s.must(s.Node.Leader.SyncAll(s.ctx))
	b, err := s.Catalog.Backlog.Measure(s.ctx)
	s.must(err)
	return b
}

func TestHealthAgreesWithRepoStatus(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	ino := s.create(format.RootIno, "f", random(1, mib))
	s.archive(ino)
	agree := func(failed, margin int, degraded, lost uint64) {
		t.Helper()
		s.must(s.Node.Leader.SyncAll(s.ctx))
		want, err := rpc.Last(s.viaAgent().Status(s.ctx, &agentpb.UpkeepRequest{}))
		s.must(err)
		got := s.health().Repos[0].State
		for i := range got.Components {
			got.Components[i].Free = want.Components[i].Free
		}
		if !proto.Equal(got, want) || got.Failed() != failed || int(got.Margin) != margin || got.Degraded != degraded || got.Lost != lost {
			t.Fatalf("health has\n%+v, and repo status\n%+v", got, want)
		}
	}
	agree(0, 1, 0, 0)

	block := filepath.Join(s.dir, "cold", "1")
	s.must(os.Rename(block, block+".away"))
	agree(1, 0, 0, 0)
	s.must(os.Rename(block+".away", block))

	object := s.parts(ino)[0].Object
	s.must(s.Catalog.Objects.SetDamage(s.ctx, object, []uint8{0}, false))
	agree(0, 0, 1, 0)
	s.must(s.Catalog.Objects.SetDamage(s.ctx, object, []uint8{0, 1}, true))
	agree(0, -1, 0, 1)
}

func TestTheBacklogIsMeasuredWithNoAgent(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.createMany(3, 10)
	if b := s.backlog(); b != (backlog.Summary{Measured: b.Measured}) {
		t.Errorf("with no repo: %+v", b)
	}
	s.configure(s.repo("cold") + never)
	if b := s.backlog(); b.Repos != 1 || b.Unseen != 3 || b.Lacking.Bytes != 30 || b.Sampled || !b.OldestDue.IsZero() {
		t.Errorf("before the files are due: %+v", b)
	}
	s.configure(s.repo("cold") + soon)
	h, err := Health(s.ctx, s.Member, 0)
	if b := h.Backlog; err != nil || b.Unseen != 3 || b.Overdue() <= 0 || b.Overdue() > 2*time.Minute || h.Probed != nil {
		t.Errorf("after they are due: %+v, %v", h, err)
	}
}

func TestAFailingFileStaysOverdueBetweenTries(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + "[[rule]]\nmatch = \"later\"\narchive_after = \"1d\"\n" + soon)
	s.repos.beforePut.set(func(context.Context, string) error { return errors.New("out of order") })
	s.create(format.RootIno, "later", random(1, 10))
	inos := s.createMany(2, 10)
	written := time.Now()
	s.startAgent()
	var b backlog.Summary
	s.await("both files fail", func() bool { b = s.backlog(); return b.Failing == 2 })
	if b.Waiting != 3 || b.Due != 2 || b.Unseen != 0 || b.OldestDue.IsZero() || b.OldestDue.After(written) || !strings.Contains(b.Cause, "out of order") {
		t.Errorf("%+v", b)
	}
	s.repos.beforePut.set(nil)
	s.awaitArchived(inos...)
	s.await("only the later file waits", func() bool {
		b = s.backlog()
		return b == backlog.Summary{Measured: b.Measured, Repos: 1, Waiting: 1, Lacking: metrics.Amount{Files: 1, Bytes: 10}}
	})
}

func TestADeletedFileThatIsOpenIsNotFailing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	ino := s.create(format.RootIno, "f", random(1, 10))
	f, _, err := s.Open(s.ctx, ino)
	s.must(err)
	defer f.Close(s.ctx)
	s.must(s.Unlink(s.ctx, format.RootIno, "f"))
	s.must(s.Catalog.Backlog.Add(s.ctx, []format.Task{{Ino: ino, Due: time.Now().Add(time.Hour), Tries: 3, Cause: errStillOpen.Error()}}))
	if b := s.backlog(); b.Waiting != 1 || b.Failing != 0 || b.Due != 0 || b.Lacking.Files != 0 {
		t.Errorf("%+v", b)
	}
}

func TestMeasuringTakesNoLockFromAWriter(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + soon)
	ino := s.create(format.RootIno, "f", random(1, 10))
	s.must(s.Node.Commits.Sync(s.ctx))
	c, err := member.Join(s.ctx, s.image, member.Options{Log: s.log, NoKill: true})
	s.must(err)
	defer func() { s.must(c.Close(s.ctx)) }()
	ctx, stop := context.WithCancel(s.ctx)
	watcher := New(s.log).newSession(ctx, c)
	defer watcher.tasks.Wait()
	defer stop()

	measure := func() {
		h, err := watcher.monitor.Health(ctx, 0)
		s.must(err)
		watcher.tasks.Wait()
		if h.Backlog.GetUnseen() > 1 {
			t.Errorf("%+v", h)
		}
	}
	measure()
	s.write(ino, []byte("x"), 10)
	before := s.Cluster.Counters().LockWaits.Count
	for i := range uint64(5) {
		measure()
		s.write(ino, []byte("x"), 11+i)
	}
	if waits := s.Cluster.Counters().LockWaits.Count - before; waits != 0 {
		t.Errorf("the writer waited for %d locks", waits)
	}
}

type hungRepo struct{ repo.Repo }

func (hungRepo) Health(ctx context.Context) (repo.Health, error) { return repo.Health{}, hang(ctx, "") }

func TestHealthDoesNotWaitForAHungRepo(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.tuning.open = func(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
		r, err := s.repos.open(cfg, self)
		return hungRepo{r}, err
	}
	s.configure(s.repo("cold") + never)
	s.startAgent()
	h, err := Health(s.ctx, s.Member, 0)
	if err != nil || h.Probed != nil || h.Counted != nil {
		t.Errorf("%+v, %v", h, err)
	}
}
