package inode

import (
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A HostClock is the clocks of a node's host, by which the volume's own clock is moved on.
type HostClock interface {
	// Wall returns the time of day, which anyone with root can set.
	Wall() time.Time
	// Monotonic returns the time since some moment, which no one can set.
	Monotonic() time.Duration
}

// systemClock is the HostClock of all but tests.
type systemClock struct{ start time.Time }

func (systemClock) Wall() time.Time { return time.Now() }

func (c systemClock) Monotonic() time.Duration { return time.Since(c.start) }

// ReadClock returns the volume's clock, which has not Started unless the volume uses retention.
func ReadClock(r Reader) (format.VolumeClock, error) {
	value, _, err := r.Get(format.ItemClock.Key())
	if err != nil {
		return format.VolumeClock{}, err
	}
	return format.ParseVolumeClock(value)
}

// ReadSeqMarks returns what the volume knows of the ages of its sequence numbers.
func ReadSeqMarks(r Reader) (format.SeqMarks, error) {
	value, _, err := r.Get(format.ItemSeqMarks.Key())
	if err != nil {
		return nil, err
	}
	return format.ParseSeqMarks(value)
}

// An Expiry says what may now leave the trash, and any other record of the past that [trash] keep governs.
type Expiry struct {
	// Before is the lowest sequence number that must stay. It falls when keep is lengthened.
	Before format.Seq
	// Keep is the period in force, which may still be an earlier configuration's.
	Keep time.Duration
}

// ReadExpiry is the one place that decides what has expired. On a volume that uses
// retention it goes by the volume's clock, and so by nothing that a host's clock says.
func ReadExpiry(snap node.Snapshot) (Expiry, error) {
	cfg, err := ReadConfig(snap)
	if err != nil {
		return Expiry{}, err
	}
	clock, err := ReadClock(snap)
	if err != nil {
		return Expiry{}, err
	}
	keep := max(cfg.Trash.Keep, clock.Keep)
	switch {
	case keep == 0:
		return Expiry{Before: snap.LastSeq + 1}, nil // whatever the hosts' clocks say
	case !clock.Started():
		return Expiry{Before: SeqAgo(keep), Keep: keep}, nil
	}
	marks, err := ReadSeqMarks(snap)
	return Expiry{Before: marks.OlderThan(keep, clock.Time) + 1, Keep: keep}, err
}
