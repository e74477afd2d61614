// Package coolness decides which online file is released first. It does no I/O
// and reads no clock.
//
// A History sums up the opens of one file. A Measure turns it into a Rank, which
// stays the same until the file is next used and so can be the key of an index.
// Under every measure a file's coolness is its idle time times a weight. The
// weight is rounded to a power of two, which is the rank's class. Within a class
// the file that has been idle longest is the coolest at any moment, so the coolest
// of all is the first of one of the classes.
package coolness

import (
	"math"
	"time"
)

const (
	// visitGap is the pause that ends a visit. One use of a file often opens it
	// several times, or on many nodes, and that says nothing of whether it will
	// be used again.
	visitGap = 10 * time.Minute

	// maxVisits is roughly how many visits a history covers. Older ones are dropped, so
	// that a file whose use changes is judged by its new use.
	maxVisits = 16
)

// History sums up the opens of a file. The zero value is a file never opened.
// Times are in milliseconds: since the Unix epoch, or for Busy in total.
type History struct {
	Opens  uint64
	Visits uint64 // runs of opens with no long pause between them
	First  uint64 // when the first of the opens began
	Last   uint64 // when the last of them ended
	Busy   uint64 // how long they lasted
}

// Add notes an open that began at the given time and lasted for d.
func (h *History) Add(opened time.Time, d time.Duration) {
	at, busy := uint64(max(opened.UnixMilli(), 0)), uint64(max(d.Milliseconds(), 0))
	*h = h.Merge(History{Opens: 1, Visits: 1, First: at, Last: at + busy, Busy: busy})
}

// Merge returns the history of the opens in h and those in o, which may come from
// different nodes or periods. An open that is in both counts twice.
func (h History) Merge(o History) History {
	if h.Opens == 0 {
		return o
	}
	if o.Opens == 0 {
		return h
	}
	m := History{
		Opens: saturatingAdd(h.Opens, o.Opens), Busy: saturatingAdd(h.Busy, o.Busy),
		First: min(h.First, o.First), Last: max(h.Last, o.Last),
		Visits: saturatingAdd(h.Visits, o.Visits),
	}
	from, to := max(h.First, o.First), saturatingAdd(min(h.Last, o.Last), uint64(visitGap.Milliseconds()))
	if from <= to {
		// Where the periods meet they may be of nodes that ran the same job, so those visits count once.
		m.Visits -= min(h.visitsWithin(to-from), o.visitsWithin(to-from))
	}
	return m.truncated()
}

// visitsWithin estimates the visits in a stretch at one end of the history.
func (h History) visitsWithin(stretch uint64) uint64 {
	if stretch >= h.span() || h.Visits == 0 {
		return h.Visits
	}
	return 1 + uint64(float64(h.Visits-1)*float64(stretch)/float64(h.span()))
}

// truncated drops the oldest visits beyond maxVisits, taking each to have been an average one.
func (h History) truncated() History {
	if h.Visits <= maxVisits {
		return h
	}
	kept := float64(maxVisits) / float64(h.Visits)
	opens := max(uint64(math.Round(float64(h.Opens)*kept)), maxVisits)
	span := float64(h.span()) * (maxVisits - 1) / float64(h.Visits-1)
	return History{
		Opens: opens, Visits: maxVisits, First: h.Last - uint64(span), Last: h.Last,
		Busy: uint64(float64(h.Busy) * min(float64(opens)/float64(h.Opens), 1)),
	}
}

func (h History) span() uint64 { return h.Last - min(h.First, h.Last) }

// saturatingAdd adds without wrapping round, as a stored history can hold any numbers.
func saturatingAdd(a, b uint64) uint64 { return a + min(b, math.MaxUint64-a) }
