package leader

import (
	"bytes"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/volume"
)

// A heart writes one leader's heartbeat.
//
// A leader grants a lease only in this order: the member asks, the leader
// beats, the leader finds its claim still the highest, the leader answers. A
// lease counts from the asking. So a successor that has made its claim, and
// then finds all heartbeats as they were at some earlier time, knows that every
// lease began before that time.
type heart struct {
	mu    sync.Mutex
	count uint64 // starts at random, so that no term repeats another's beat
}

func (l *leader) beat() error {
	l.heart.mu.Lock()
	defer l.heart.mu.Unlock()
	l.heart.count++
	return l.Volume.WriteBeat(l.seat.slot, l.heart.count)
}

// A pulse is what a candidate has seen of the heartbeats.
type pulse struct {
	mu    sync.Mutex
	beats []byte
	since time.Time // when it first read them

	// background is held while takeInBackground reads, and for good after close.
	background sync.Mutex
	closed     sync.Once
}

// takeInBackground starts a take, unless one is still waiting for the device.
func (p *pulse) takeInBackground(v *volume.Volume) {
	if p.background.TryLock() {
		go func() {
			defer p.background.Unlock()
			p.take(v)
		}()
	}
}

// close waits for a take in the background, and prevents any more.
func (p *pulse) close() { p.closed.Do(p.background.Lock) }

// take reads the heartbeats, and returns for how long they have surely stood still.
func (p *pulse) take(v *volume.Volume) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	still := time.Since(p.since)
	beats, err := v.ReadBeats()
	if err != nil {
		return 0
	}
	if !bytes.Equal(beats, p.beats) {
		p.beats, p.since, still = beats, time.Now(), 0
	}
	return still
}
