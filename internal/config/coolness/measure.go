package coolness

import (
	"fmt"
	"math"
	"time"
)

// Measure is a way to tell how cool a file is.
type Measure uint8

const (
	// Default is idle time x mean time between visits, with that mean held
	// within bounds. It leaves out the time open, which mostly tells a file's
	// size and its reader's speed, not whether it will be wanted again.
	Default Measure = iota
	// ONFS is idle time x mean time between opens / mean time open.
	ONFS
	// LRU is idle time alone.
	LRU
)

var names = [...]string{Default: "visits", ONFS: "onfs", LRU: "lru"}

// Parse returns the measure of that name.
func Parse(name string) (Measure, error) {
	for m, known := range names {
		if name == known {
			return Measure(m), nil
		}
	}
	return Default, fmt.Errorf("%q is not a measure of coolness; use %q, %q or %q", name, Default, ONFS, LRU)
}

// String returns the measure's name in the configuration.
func (m Measure) String() string {
	if int(m) >= len(names) {
		return fmt.Sprintf("measure %d", uint8(m))
	}
	return names[m]
}

const (
	// Classes is the number of classes. They count from 0.
	Classes = 64
	// unitClass has the weight 1, and each next class twice that of the last.
	// Ranks are stored, so this cannot change.
	unitClass = 20
)

// Rank is a file's place in the order of release.
type Rank struct {
	Class uint8
	At    time.Time // since when the file has been idle, in whole milliseconds
}

// Coolness is the idle time in seconds times the weight of the class. The file
// with the greatest goes first. It is negative if a node's clock ran ahead of now.
func (r Rank) Coolness(now time.Time) float64 {
	idle := float64(now.UnixMilli()-r.At.UnixMilli()) / 1000
	return math.Ldexp(idle, int(r.Class)-unitClass)
}

// Rank ranks a closed file that was last written or staged at the time arrived.
func (m Measure) Rank(h History, arrived time.Time) Rank {
	class := math.Round(math.Log2(m.weight(h))) + unitClass
	return Rank{
		Class: uint8(min(max(class, 0), Classes-1)),
		At:    time.UnixMilli(max(int64(min(h.Last, math.MaxInt64)), arrived.UnixMilli(), 0)),
	}
}

func (m Measure) weight(h History) float64 {
	switch m {
	case LRU:
		return 1
	case ONFS:
		return h.onfsWeight()
	default:
		return h.visitsWeight()
	}
}

// onfsWeight is the mean time from a close to the next open, over the mean time
// open. ONFS does not define these for a file with too few opens: such a file is
// taken to be opened once a day, for a second.
func (h History) onfsWeight() float64 {
	closed, open := float64((24 * time.Hour).Milliseconds()), 1000.0
	if h.Opens > 0 {
		open = max(float64(h.Busy)/float64(h.Opens), 1)
	}
	if h.Opens > 1 {
		closed = max((float64(h.span())-float64(h.Busy))/float64(h.Opens-1), 1)
	}
	return closed / open
}

// The default holds the mean time between visits within these bounds, so that a
// file that was busy once counts as at most eight times warmer than a new one.
const (
	shortestGap = 2 * 24 * time.Hour
	longestGap  = 16 * 24 * time.Hour
)

// visitsWeight is at most 1, the weight of a file that nobody has come back to.
func (h History) visitsWeight() float64 {
	if h.Visits < 2 {
		return 1
	}
	gap := float64(h.span()) / float64(h.Visits-1)
	return min(max(gap, float64(shortestGap.Milliseconds()))/float64(longestGap.Milliseconds()), 1)
}
