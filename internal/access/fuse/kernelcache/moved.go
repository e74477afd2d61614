package kernelcache

import (
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// formerPlaceTimeout is how long a lookup waits for a former place to be dropped.
const formerPlaceTimeout = 50 * time.Millisecond

// FormerPlace returns where the kernel has a directory, if that is under another parent than now.
// Nothing will show whether the kernel could move it, so its place is uncertain from then on.
func (n *Names) FormerPlace(ino format.Ino, now inode.Place) (former inode.Place, moved bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	former, known := n.inodes.dirs.places[ino]
	moved = known && former.Dir != now.Dir
	if in := n.inodes.known[ino]; moved && in != nil {
		in.placeUncertain = true
	}
	return former, moved
}

// DropFormerPlace comes before a lookup's answer. The kernel has one entry for a
// directory, and moves it when a lookup finds the directory under another parent.
// It cannot while any rename between directories is under way, and the program would
// get ESTALE. So an entry that is not in use is dropped instead.
//
// That rename may hold the former parent's lock. The entry then goes as the
// rename ends, in time for the kernel's second try.
func (n *Names) DropFormerPlace(former inode.Place) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = n.kernel.conn.EntryNotify(uint64(former.Dir), former.Name)
	}()
	select {
	case <-done:
	case <-time.After(formerPlaceTimeout):
	}
}

// dirPlaces pairs directories with places, one to one.
type dirPlaces struct {
	places map[format.Ino]inode.Place
	inos   map[inode.Place]format.Ino
}

func newDirPlaces() dirPlaces {
	return dirPlaces{map[format.Ino]inode.Place{}, map[inode.Place]format.Ino{}}
}

// put takes a vacant place.
func (d dirPlaces) put(ino format.Ino, at inode.Place) {
	d.remove(ino)
	d.places[ino], d.inos[at] = at, ino
}

func (d dirPlaces) remove(ino format.Ino) {
	if at, ok := d.places[ino]; ok {
		d.vacate(at)
	}
}

func (d dirPlaces) vacate(at inode.Place) (format.Ino, bool) {
	ino, ok := d.inos[at]
	if ok {
		delete(d.inos, at)
		delete(d.places, ino)
	}
	return ino, ok
}

func (d dirPlaces) rename(from, to inode.Place, exchange bool) {
	moved, isDir := d.vacate(from)
	if displaced, ok := d.vacate(to); ok && exchange {
		d.put(displaced, from)
	}
	if isDir {
		d.put(moved, to)
	}
}
