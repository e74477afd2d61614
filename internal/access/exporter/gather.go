package exporter

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
)

const (
	// Between two gatherings is at least minPause, or pauseFactor times what the last took, up to maxPause.
	minPause, maxPause = 5 * time.Second, 20 * time.Second
	pauseFactor        = 10
	// maxAge lets the nodes that ask an agent at about the same time share a measurement.
	maxAge = 4 * time.Second
	// gatherTimeout gives up on an agent that does not answer.
	gatherTimeout = time.Minute
)

// A collector is the prometheus.Collector of one node.
type collector struct {
	node    Node
	started time.Time

	mu   sync.Mutex
	last gathered
}

// gathered has the last values that were gathered. Each part's time is zero until there is one.
type gathered struct {
	volume  Volume
	backlog *agentpb.Backlog
	// An agent that has just started knows its components long before it has counted its objects.
	probed, counted                     []*agentpb.RepoHealth
	volumeTime, probedTime, countedTime time.Time
}

func newCollector(n Node) *collector { return &collector{node: n, started: time.Now()} }

// repeat does not log a single failure, which an agent that stops is enough to cause.
func (e *Exporter) repeat(what string, gather func(context.Context) error) {
	for failures := 0; ; {
		began := time.Now()
		ctx, cancel := context.WithTimeout(e.ctx, gatherTimeout)
		if err := gather(ctx); err == nil {
			failures = 0
		} else {
			failures++
			if failures == 2 && e.ctx.Err() == nil {
				e.log.Warn("could not gather "+what, slog.String("error", err.Error()))
			}
		}
		cancel()
		select {
		case <-time.After(min(max(time.Since(began)*pauseFactor, minPause), maxPause)):
		case <-e.ctx.Done():
			return
		}
	}
}

func (c *collector) gatherVolume(ctx context.Context) error {
	v, err := c.node.Volume(ctx)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last.volume, c.last.volumeTime = v, time.Now()
	return nil
}

func (c *collector) gatherArchive(ctx context.Context) error {
	h, err := c.node.Archive(ctx, maxAge)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	f := &c.last
	if h.Backlog != nil {
		f.backlog = h.Backlog
	}
	if h.Probed != nil {
		f.probed, f.probedTime = h.Repos, rpc.Time(h.Probed)
	}
	if h.Probed != nil && h.Counted != nil {
		f.counted, f.countedTime = h.Repos, rpc.Time(h.Counted)
	}
	return nil
}

// Describe implements prometheus.Collector.
func (*collector) Describe(out chan<- *prometheus.Desc) {
	for _, f := range families {
		out <- f.desc
	}
}

// Collect implements prometheus.Collector.
func (c *collector) Collect(out chan<- prometheus.Metric) {
	c.mu.Lock()
	f := c.last
	c.mu.Unlock()
	s := sink(out)
	s.node(&c.node)
	s.age("volume", f.volumeTime, c.started)
	if !f.volumeTime.IsZero() {
		s.volume(&f.volume)
	}
	s.age("backlog", rpc.Time(f.backlog.GetMeasured()), c.started)
	if f.backlog != nil {
		s.backlog(f.backlog)
	}
	if f.backlog.GetRepos() > 0 {
		s.age("repos", f.probedTime, c.started)
		s.age("objects", f.countedTime, c.started)
		s.repos(f.probed, f.counted)
	}
}

// age is since the start for values that have never come, so that an alert on it fires.
func (s sink) age(part string, at, started time.Time) {
	if at.IsZero() {
		at = started
	}
	s.put(gatheredAge, secondsSince(at), part)
}

// secondsSince takes times from other hosts, whose clocks may be ahead.
func secondsSince(t time.Time) float64 { return max(0, time.Since(t).Seconds()) }
