// Package spinlock is a mutex for sections that last microseconds, and that every request enters.
package spinlock

import (
	"sync"
	"time"
)

// patience is how long Lock keeps trying before it sleeps. To sleep and be woken takes about as long.
const patience = 20 * time.Microsecond

// triesPerLook is how many tries take about as long as a look at the clock.
const triesPerLook = 64

// A Mutex is a sync.Mutex that is slower to give up its thread. A sync.Mutex does so in under a
// microsecond, which costs a goroutine that is locked to its thread several switches of threads.
type Mutex struct{ sync.Mutex }

// Lock is as for a sync.Mutex.
func (m *Mutex) Lock() {
	if !m.TryLock() {
		m.lockSlowly()
	}
}

func (m *Mutex) lockSlowly() {
	for began := time.Now(); time.Since(began) < patience; {
		for range triesPerLook {
			if m.TryLock() {
				return
			}
		}
	}
	m.Mutex.Lock()
}
