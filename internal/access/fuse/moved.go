package fuse

import (
	"time"

	"github.com/scout-archive/scout/internal/core"
)

// formerPatience is how long a lookup waits for a former place to be dropped.
const formerPatience = 50 * time.Millisecond

// formerPlace returns where the kernel has a directory, if that is under another parent than now.
// Nothing will show whether the kernel could move it, so its place is in doubt from then on.
func (k *kernel) formerPlace(ino core.Ino, now core.Place) (former core.Place, moved bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	former, known := k.dirs.places[ino]
	moved = known && former.Dir != now.Dir
	if in := k.inodes[ino]; moved && in != nil {
		in.placeInDoubt = true
	}
	return former, moved
}

// dropFormerPlace comes before a lookup's answer. The kernel has one entry for a
// directory, and moves it when a lookup finds the directory under another parent.
// It cannot while any rename between directories is under way, so an entry that
// is not in use is dropped instead.
//
// That rename may hold the former parent's lock. The entry then goes as the
// rename ends, in time for the kernel's second try.
func (k *kernel) dropFormerPlace(former core.Place) {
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
