// Package exporter serves a node's metrics to Prometheus. docs/monitoring.md
// lists them, and their names and labels are kept for good.
//
// A scrape reads only memory. What must be asked of the leader or of an agent is
// gathered in the background, and its last value is served, with its age, for as
// long as there is no newer one. Every node serves the metrics of the whole
// volume, so the death of none silences an alert; rules take the worst by volume.
package exporter

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/logging"
	"github.com/scout-archive/scout/internal/sys/metrics"
)

// Anyone who reaches the port may connect, so a connection's time and size are bounded.
const (
	requestTimeout = 10 * time.Second
	idleTimeout    = 5 * time.Minute
	maxHeaderBytes = 16 << 10
	maxScrapes     = 8
)

// A Node is what an exporter reports on.
type Node struct {
	VolumeID, Version string
	ID                uint64
	Agent             bool
	// Counted and HasLeader must not wait.
	Counted   func() metrics.Snapshot
	HasLeader func() bool
	// Volume and Archive may wait until ctx ends.
	Volume  func(ctx context.Context) (Volume, error)
	Archive func(ctx context.Context, maxAge time.Duration) (*agentpb.Health, error)
}

// An Exporter is one endpoint.
type Exporter struct {
	log      *slog.Logger
	listener net.Listener
	server   *http.Server
	scrape   atomic.Pointer[http.Handler] // nil until Start
	ctx      context.Context
	stop     context.CancelFunc
	tasks    sync.WaitGroup
}

// Listen opens the port. Scrapes are refused until Start.
func Listen(address string, log *slog.Logger) (*Exporter, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	e := &Exporter{log: log, listener: listener}
	e.ctx, e.stop = context.WithCancel(context.Background())
	routes := http.NewServeMux()
	routes.HandleFunc("GET /metrics", e.serve)
	routes.Handle("GET /{$}", http.RedirectHandler("/metrics", http.StatusFound))
	e.server = &http.Server{
		Handler: routes, ReadTimeout: requestTimeout, WriteTimeout: requestTimeout, IdleTimeout: idleTimeout,
		MaxHeaderBytes: maxHeaderBytes, ErrorLog: logging.Std(log, "net/http"),
	}
	e.tasks.Go(func() {
		if err := e.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("no longer serving metrics", slog.String("error", err.Error()))
		}
	})
	log.Info("serving metrics", slog.String("url", e.URL()))
	return e, nil
}

// URL returns where to scrape.
func (e *Exporter) URL() string { return fmt.Sprintf("http://%s/metrics", e.listener.Addr()) }

func (e *Exporter) serve(w http.ResponseWriter, r *http.Request) {
	if scrape := e.scrape.Load(); scrape != nil {
		(*scrape).ServeHTTP(w, r)
	} else {
		http.Error(w, "the node has yet to join its volume", http.StatusServiceUnavailable)
	}
}

// Start begins to report on a node.
func (e *Exporter) Start(n Node) {
	c := newCollector(n)
	e.tasks.Go(func() { e.repeat("the state of the volume", c.gatherVolume) })
	e.tasks.Go(func() { e.repeat("the health of the archive", c.gatherArchive) })
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	prometheus.WrapRegistererWith(prometheus.Labels{"volume": n.VolumeID}, registry).MustRegister(c)
	e.scrape.Store(new(promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		MaxRequestsInFlight: maxScrapes, ErrorHandling: promhttp.ContinueOnError, ErrorLog: logging.Std(e.log, "prometheus"),
	})))
}

// Close closes the port, and returns once no call to the node is waiting. It may be called again.
func (e *Exporter) Close() {
	e.stop()
	_ = e.server.Close() // nothing was written that could be lost
	e.tasks.Wait()
}
