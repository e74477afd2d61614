package exporter

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fullHealth has something in every part.
func fullHealth() *agentpb.Health {
	now := rpc.Timestamp(time.Now())
	return &agentpb.Health{
		Backlog: &agentpb.Backlog{Measured: now, Repos: 1, Waiting: 7, OldestDue: rpc.Timestamp(now.AsTime().Add(-time.Minute))}, Probed: now, Counted: now,
		Repos: []*agentpb.RepoHealth{{Oldest: now, State: &agentpb.RepoState{
			Repo: "cold", Degraded: 3, Margin: 1, BackupStored: now,
			Components: []*agentpb.Component{
				{State: agentpb.Component_OK, Total: 10, Free: 4}, {State: agentpb.Component_READ_ONLY, Total: 10, Free: 1}, {State: agentpb.Component_FAILED},
			},
		}}},
	}
}

func fullNode() Node {
	var c metrics.Counters
	c.CountOp(metrics.Create, 200*time.Microsecond, 0)
	c.CountOp(metrics.Create, time.Hour, 0)
	return Node{
		VolumeID: "v", Version: "1", ID: 1,
		Counted: func() metrics.Snapshot { return c.Snapshot(time.Second) }, HasLeader: func() bool { return true },
		Volume:  func(context.Context) (Volume, error) { return Volume{Level0: 5}, nil },
		Archive: func(context.Context, time.Duration) (*agentpb.Health, error) { return fullHealth(), nil },
	}
}

func listen(t *testing.T) *Exporter {
	e, err := Listen("127.0.0.1:0", slog.New(slog.NewTextHandler(t.Output(), nil)))
	must(t, err)
	t.Cleanup(e.Close)
	return e
}

func scrape(t *testing.T, e *Exporter) (code int, page string) {
	reply, err := http.Get(e.URL())
	must(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	must(t, err)
	return reply.StatusCode, string(body)
}

// fullPage is a scrape once everything has been gathered.
func fullPage(t *testing.T) (page string) {
	e := listen(t)
	e.Start(fullNode())
	testvol.Await(t, "the figures", func() bool {
		_, page = scrape(t, e)
		return strings.Contains(page, "scout_volume_term") && strings.Contains(page, "scout_repo_objects")
	})
	return page
}

func TestAScrapeHasTheNodesFigures(t *testing.T) {
	page := fullPage(t)
	for _, line := range []string{
		`scout_operation_duration_seconds_bucket{operation="create",volume="v",le="0.0001"} 0`,
		`scout_operation_duration_seconds_bucket{operation="create",volume="v",le="0.00025"} 1`,
		`scout_operation_duration_seconds_bucket{operation="create",volume="v",le="600"} 1`,
		`scout_operation_duration_seconds_count{operation="create",volume="v"} 2`,
		`scout_volume_level0_depth{volume="v"} 5`,
		`scout_archive_backlog_files{volume="v"} 7`,
		`scout_archive_overdue_seconds{volume="v"} 60`,
		`scout_repo_components{repo="cold",state="failed",volume="v"} 1`,
		`scout_repo_components{repo="cold",state="read_only",volume="v"} 1`,
		`scout_repo_free_bytes{repo="cold",volume="v"} 5`,
		`scout_repo_degraded_objects{repo="cold",volume="v"} 3`,
	} {
		if !strings.Contains(page, line+"\n") {
			t.Errorf("no line %s", line)
		}
	}
}

func TestAScrapeWaitsForNoOne(t *testing.T) {
	e, n := listen(t), fullNode()
	if code, _ := scrape(t, e); code != http.StatusServiceUnavailable {
		t.Errorf("before the node has joined: %d", code)
	}
	n.HasLeader = func() bool { return false }
	n.Volume = func(ctx context.Context) (Volume, error) { <-ctx.Done(); return Volume{}, ctx.Err() }
	e.Start(n)
	if _, page := scrape(t, e); !strings.Contains(page, `scout_node_has_leader{volume="v"} 0`) || strings.Contains(page, "scout_volume_") {
		t.Errorf("with no leader:\n%s", page)
	}
}

func TestWhatIsKnownOfAReposDamageOutlastsItsAgent(t *testing.T) {
	h, n := fullHealth(), fullNode()
	n.Archive = func(context.Context, time.Duration) (*agentpb.Health, error) { return h, nil }
	c := newCollector(n)
	must(t, c.gatherArchive(t.Context()))
	h = &agentpb.Health{Backlog: h.Backlog}
	must(t, c.gatherArchive(t.Context()))
	if len(c.last.probed) != 1 || c.last.probed[0].State.Failed() != 1 {
		t.Errorf("with no agent: %+v", c.last)
	}
	h.Probed, h.Repos = rpc.Timestamp(time.Now()), []*agentpb.RepoHealth{{State: &agentpb.RepoState{Repo: "cold"}}}
	must(t, c.gatherArchive(t.Context()))
	if c.last.probed[0].State.Failed() != 0 || c.last.counted[0].State.Degraded != 3 {
		t.Errorf("with an agent that has yet to count: %+v", c.last)
	}
}

func TestOnlyAFailureThatLastsIsLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		e := &Exporter{log: slog.New(slog.NewTextHandler(&log, nil))}
		e.ctx, e.stop = context.WithCancel(t.Context())
		results := []error{errors.New("brief"), nil, errors.New("lasting"), errors.New("lasting"), errors.New("lasting"), nil}
		e.repeat("figures", func(context.Context) (err error) {
			if err, results = results[0], results[1:]; len(results) == 0 {
				e.stop()
			}
			return err
		})
		if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), "lasting") {
			t.Error(log.String())
		}
	})
}
