// Package heartbeat shows on the device that a leader lives, and lets a candidate see for how long none has.
package heartbeat

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/volume"
)

// A Writer writes a changing number to one leader's slot.
//
// A leader grants a lease only in this order: the member asks, the leader writes a
// heartbeat, the leader finds its claim still the highest, and the leader answers. A
// lease counts from the asking. So a successor that has made its claim, and then finds
// all heartbeats as they were at some earlier time, knows that every lease began before
// that time.
type Writer struct {
	vol  *volume.Volume
	slot volume.Slot

	mu    sync.Mutex // held through each write
	count uint64     // starts at random, so that no term repeats another's heartbeat
}

// NewWriter returns the Writer of a slot.
func NewWriter(vol *volume.Volume, slot volume.Slot) *Writer {
	return &Writer{vol: vol, slot: slot, count: rand.Uint64() >> 1}
}

// Write writes the next number.
func (h *Writer) Write() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.count++
	return h.vol.WriteHeartbeat(h.slot, h.count)
}

// A Watcher remembers what a candidate has seen of all leaders' heartbeats.
type Watcher struct {
	mu    sync.Mutex // guards last and since, and is held through each read
	last  []byte
	since time.Time // when last was first seen

	// background is held while ReadInBackground reads, and for good after Close.
	background sync.Mutex
	closed     sync.Once
}

// ReadInBackground starts a read, unless one is still waiting for the device.
func (w *Watcher) ReadInBackground(v *volume.Volume) {
	if w.background.TryLock() {
		go func() {
			defer w.background.Unlock()
			w.Read(v)
		}()
	}
}

// Close waits for a read in the background, and prevents any more.
func (w *Watcher) Close() { w.closed.Do(w.background.Lock) }

// Read reads the heartbeats, and returns for how long they have surely been unchanged.
// That is from the end of the first read that saw them to the start of this one, so a
// slow device can only shorten it.
func (w *Watcher) Read(v *volume.Volume) time.Duration {
	w.mu.Lock()
	defer w.mu.Unlock()
	unchanged := time.Since(w.since)
	beats, err := v.ReadHeartbeats()
	if err != nil {
		return 0
	}
	if !bytes.Equal(beats, w.last) {
		w.last, w.since = beats, time.Now()
		return 0
	}
	return unchanged
}
