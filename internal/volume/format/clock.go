package format

import "time"

const (
	// CatchUp bounds how fast the volume's clock makes up for a time in which no node ran: by one
	// part in this many. Nothing tells such a time from a wall clock that has been set forward.
	CatchUp = 100
	// ClockPeriod is how often the leader stores the volume's clock.
	ClockPeriod = 5 * time.Second
	// clockAge is how old the stored clock can be while a node leads.
	clockAge = ClockPeriod + time.Second
	// clockSkew is how far apart two wall clocks can be before one is taken to have been set back.
	clockSkew = time.Minute
)

// A ClockReading is what the volume's clock and a wall clock showed at one moment.
type ClockReading struct{ Time, Wall VolumeTime }

// Lag returns how far the volume's clock was behind.
func (c ClockReading) Lag() time.Duration { return c.Wall.Sub(c.Time) }

// SeenAt returns a stored reading as it serves a later moment, at which some node's wall clock shows a time.
func (c ClockReading) SeenAt(wall time.Time) ClockReading {
	now := VolumeTimeOf(wall)
	if now < c.Wall.Add(-clockSkew) {
		now = c.Wall.Add(clockAge)
	}
	return ClockReading{Time: c.Time, Wall: max(now, c.Wall)}
}

// After returns a time that the volume's clock will not reach until d has passed since the reading.
//
// A clock that is behind runs fast, so this adds what it can make up in that time. It adds no more,
// or a wall clock that is years ahead would add those years. One that has been set back hides the lag.
func (c ClockReading) After(d time.Duration) VolumeTime {
	gain := clockAge + d/CatchUp
	if lag := c.Lag(); lag >= -clockSkew {
		gain = min(gain, max(lag, 0))
	}
	return c.Time.Add(d).Add(gain)
}

// A VolumeClock is the value of ItemClock. A volume has one from its first use of retention, for good.
type VolumeClock struct {
	// ClockReading is the last that a leader has stored.
	ClockReading
	// Keep is the [trash] keep that is in force.
	Keep time.Duration
	// ShorterKeep takes the place of Keep at ShorterAt, unless that is 0.
	ShorterKeep time.Duration
	ShorterAt   VolumeTime
}

// Encode returns the item's value.
func (c *VolumeClock) Encode() []byte {
	return encoder(nil).uint(uint64(c.Time)).uint(uint64(c.Wall)).uint(uint64(c.Keep)).uint(uint64(c.ShorterKeep)).uint(uint64(c.ShorterAt))
}

// ParseVolumeClock is the inverse of Encode. No bytes give the zero value.
func ParseVolumeClock(p []byte) (VolumeClock, error) {
	d := decoder{rest: p}
	c := VolumeClock{
		ClockReading: ClockReading{Time: d.volumeTime(), Wall: d.volumeTime()},
		Keep:         d.duration(), ShorterKeep: d.duration(), ShorterAt: d.volumeTime(),
	}
	return c, d.done("the volume's clock")
}

// Started reports whether the volume uses retention.
func (c *VolumeClock) Started() bool { return *c != VolumeClock{} }

// A SeqMark says that every change up to a sequence number had been made by some moment. A sequence
// number follows the fastest wall clock that the volume has ever met, and so does not tell its own age.
type SeqMark struct {
	ClockReading
	Seq Seq
}

// SeqMarks is the value of ItemSeqMarks, oldest first.
type SeqMarks []SeqMark

// OlderThan returns the highest sequence number that is known to be of some age at a time, or 0.
func (marks SeqMarks) OlderThan(age time.Duration, now VolumeTime) (seq Seq) {
	for _, m := range marks {
		if m.After(age) <= now {
			seq = max(seq, m.Seq)
		}
	}
	return seq
}

// Encode returns the item's value.
func (marks SeqMarks) Encode() []byte {
	e := encoder(nil).uint(uint64(len(marks)))
	for _, m := range marks {
		e = e.uint(uint64(m.Time)).uint(uint64(m.Wall)).uint(uint64(m.Seq))
	}
	return e
}

// ParseSeqMarks is the inverse of Encode.
func ParseSeqMarks(p []byte) (marks SeqMarks, err error) {
	d := decoder{rest: p}
	for range d.count() {
		marks = append(marks, SeqMark{ClockReading{Time: d.volumeTime(), Wall: d.volumeTime()}, Seq(d.uint())})
	}
	return marks, d.done("ages of sequence numbers")
}
