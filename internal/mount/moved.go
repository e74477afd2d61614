package mount

import (
	"time"

	"github.com/scout-archive/scout/internal/core"
)

// formerPatience is how long a lookup waits for a former place to be dropped.
const formerPatience = 50 * time.Millisecond

// dropFormerPlace comes before a lookup's answer. The kernel has one entry for a
// directory, and moves it when a lookup finds the directory under another
// parent. Inside a rename it cannot, and gives the program ESTALE.
//
// That rename may hold the former parent's lock. The entry then goes as the
// rename fails, in time for the kernel's second try.
func (k *kernel) dropFormerPlace(ino core.Ino, now core.Place) {
	k.mu.Lock()
	former, known := k.dirs.places[ino]
	k.mu.Unlock()
	if !known || former.Dir == now.Dir {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = k.conn.EntryNotify(uint64(former.Dir), former.Name)
	}()
	select {
	case <-done:
	case <-time.After(formerPatience):
	}
}

// dirPlaces pairs directories with places, one to one.
type dirPlaces struct {
	places map[core.Ino]core.Place
	inos   map[core.Place]core.Ino
}

func newDirPlaces() dirPlaces {
	return dirPlaces{map[core.Ino]core.Place{}, map[core.Place]core.Ino{}}
}

// put takes a vacant place.
func (d dirPlaces) put(ino core.Ino, at core.Place) {
	d.remove(ino)
	d.places[ino], d.inos[at] = at, ino
}

func (d dirPlaces) remove(ino core.Ino) {
	if at, ok := d.places[ino]; ok {
		d.vacate(at)
	}
}

func (d dirPlaces) vacate(at core.Place) (core.Ino, bool) {
	ino, ok := d.inos[at]
	if ok {
		delete(d.inos, at)
		delete(d.places, ino)
	}
	return ino, ok
}

func (d dirPlaces) rename(from, to core.Place, exchange bool) {
	moved, isDir := d.vacate(from)
	if displaced, ok := d.vacate(to); ok && exchange {
		d.put(displaced, from)
	}
	if isDir {
		d.put(moved, to)
	}
}
