package exporter

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/scout-archive/scout/internal/sys/metrics"
)

// A family is the name, type and labels of a metric.
type family struct {
	name, kind string
	desc       *prometheus.Desc
}

// families has all that are declared.
var families []*family

func declare(kind, name, help string, labels []string) *family {
	f := &family{name: name, kind: kind, desc: prometheus.NewDesc(name, help, labels, nil)}
	families = append(families, f)
	return f
}

func gauge(name, help string, labels ...string) *family { return declare("gauge", name, help, labels) }
func counter(name, help string, labels ...string) *family {
	return declare("counter", name, help, labels)
}
func histogram(name, help string, labels ...string) *family {
	return declare("histogram", name, help, labels)
}

// A sink takes the samples of one scrape.
type sink chan<- prometheus.Metric

func (s sink) put(f *family, value float64, labels ...string) {
	kind := prometheus.GaugeValue
	if f.kind == "counter" {
		kind = prometheus.CounterValue
	}
	m, err := prometheus.NewConstMetric(f.desc, kind, value, labels...)
	s.send(f, m, err)
}

func (s sink) count(f *family, n uint64, labels ...string) { s.put(f, float64(n), labels...) }

func (s sink) flag(f *family, set bool, labels ...string) {
	if set {
		s.put(f, 1, labels...)
	} else {
		s.put(f, 0, labels...)
	}
}

func (s sink) timing(f *family, t metrics.Timing, labels ...string) {
	buckets, upTo := make(map[float64]uint64, len(metrics.Bounds)), uint64(0)
	for i, bound := range metrics.Bounds {
		upTo += t.Buckets[i]
		buckets[bound.Seconds()] = upTo
	}
	m, err := prometheus.NewConstHistogram(f.desc, t.Count, t.Seconds, buckets, labels...)
	s.send(f, m, err)
}

// send has a bad sample logged and left out. It must not stop the node.
func (s sink) send(f *family, m prometheus.Metric, err error) {
	if err != nil {
		m = prometheus.NewInvalidMetric(f.desc, err)
	}
	s <- m
}
