// Package memtier is one node's memory tier: file data in memory that is borrowed
// from the host, and given back when the host runs short.
//
// Data is named by inode, data version and offset. The caller holds the file's
// lock across each call and names the version that it found under that lock, so
// nothing here needs to know about other nodes, and data outlives both the lock
// and the file's release. Another node commits a new version before it overwrites
// one that this node could have read. This node's own writes can fail half way and
// leave the version as it was, so they must Forget the file first.
//
// Data comes in by Load, or when it is read from the device for the second time.
// So one pass over a file costs no copy, and what the kernel's page cache manages
// to keep is not kept here too. In a full tier it displaces only data that has not
// been used since the first of those two reads, so a loop over more than fits
// settles on a part of it. Data with no hit yet goes first once it has a quarter
// of the tier, which bounds the harm of two readers that stream side by side.
//
// The tier holds nothing that is not also on the device, on its way there or in
// the archive, and may drop anything at any time.
package memtier

import (
	"math"
	"sync"
	"time"
)

// PageSize is the unit in which data is held.
const PageSize = 4096

// loadedGrace is how long loaded data that nobody has read counts as just used.
const loadedGrace = time.Hour

// A Key names one version of a file's contents.
type Key struct{ Ino, Version uint64 }

// Stats describe a tier, in bytes.
type Stats struct {
	// Size is the data held, and Limit the most that it may ever be. Allowed is
	// the most for now: less than Limit while the host is short of memory.
	Size, Limit, Allowed uint64
	// Hits have been read from the tier, and Misses from the device.
	Hits, Misses uint64
}

// A timestamp is the time since the tier was made.
type timestamp = time.Duration

// A Tier is safe for concurrent use. The zero Tier is off, and holds nothing.
type Tier struct {
	limit   int // in pages, as are all sizes here
	started time.Time
	sizer   sizer

	mu           sync.Mutex // not held while data is copied
	allowed      int
	arena        arena
	files        map[uint64]*file
	queues       [queueCount]queue
	history      history
	lastPut      timestamp
	hits, misses uint64
}

func (t *Tier) now() timestamp { return time.Since(t.started) }

// Stats returns the tier's figures.
func (t *Tier) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	return Stats{
		Size: uint64(t.arena.used) * PageSize, Limit: uint64(t.limit) * PageSize, Allowed: uint64(t.allowed) * PageSize,
		Hits: t.hits * PageSize, Misses: t.misses * PageSize,
	}
}

// Get fills p, which is whole pages from an offset in a file, if the tier has all of them.
func (t *Tier) Get(k Key, p []byte, offset uint64) bool {
	if t.limit == 0 {
		return false
	}
	var room [20]view
	views := t.acquire(room[:0], k, offset, uint64(len(p)))
	if len(views) == 0 {
		return false
	}
	for i := range views {
		for page := range views[i].mask.all() {
			p = p[copy(p, t.arena.bytes(views[i].pages[page])):]
		}
	}
	t.release(views)
	return true
}

// A view is some pages of a chunk, which stay where they are until release.
type view struct {
	chunk *chunk
	mask  mask
	pages [chunkPages]pageNo
}

// acquire appends views of a whole range, or returns none. Their pages are not reused
// before release, even if they are dropped, so they can be copied without the mutex.
func (t *Tier) acquire(views []view, k Key, offset, length uint64) []view {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.file(k)
	for index, wanted := range parts(offset, offset+length) {
		c := f.chunk(index)
		if c.held()&wanted != wanted {
			return nil
		}
		views = append(views, view{c, wanted, c.pages})
	}
	now := t.now()
	for i := range views {
		views[i].chunk.readers++
		t.requeue(views[i].chunk, hot, now)
	}
	t.hits += length / PageSize
	return views
}

func (t *Tier) release(views []view) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range views {
		views[i].chunk.readers--
		t.freeIfUnused(views[i].chunk)
	}
}

// An Admission lets data into the tier, in place of what was last used before a certain time.
type Admission struct {
	before timestamp
	queue  queueNo
}

// Load is the admission for data that a user has asked to have in memory. It displaces any other.
var Load = Admission{math.MaxInt64, loaded}

// Miss notes that the bytes from one offset to another are being read from the
// device. If their pages are worth holding, it returns an admission to Put them.
func (t *Tier) Miss(k Key, from, to uint64) (_ Admission, wanted bool) {
	if t.limit == 0 {
		return Admission{}, false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.misses += (to+PageSize-1)/PageSize - from/PageSize
	if t.allowed == 0 {
		return Admission{}, false
	}
	r := t.history.reuseOf(k, t.file(k), from, to)
	if 2*r.again > r.missing && t.hasRoom(r.missing, r.at) {
		return Admission{r.at, probation}, true
	}
	t.history.record(k, from, to, t.now())
	return Admission{}, false
}

func (t *Tier) hasRoom(pages int, before timestamp) bool {
	if t.arena.used+pages <= t.allowed {
		return true
	}
	c := t.victim()
	return c != nil && c.used < before
}

// Put adds whole pages at an offset in a file, as far as the admission finds room.
func (t *Tier) Put(k Key, p []byte, offset uint64, admission Admission) {
	for index, wanted := range parts(offset, offset+uint64(len(p))) {
		v := t.reserve(k, index, wanted, admission)
		if v.mask == 0 {
			continue
		}
		for page := range v.mask.all() {
			copy(t.arena.bytes(v.pages[page]), p[index*chunkSize+uint64(page)*PageSize-offset:])
		}
		t.publish(k, index, &v, admission)
	}
}

// reserve returns memory for the wanted pages that a chunk lacks.
func (t *Tier) reserve(k Key, index uint64, wanted mask, admission Admission) (v view) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.file(k).chunk(index); c != nil {
		wanted &^= c.mask
		t.renew(c, admission)
	}
	for t.arena.used+wanted.count() > t.allowed {
		c := t.victim()
		if wanted == 0 || c == nil || c.used >= admission.before {
			return v
		}
		t.drop(c)
	}
	for page := range wanted.all() {
		v.pages[page] = t.arena.take()
	}
	v.mask, t.lastPut = wanted, t.now()
	return v
}

// publish adds reserved pages, which now have their data, to their chunk.
func (t *Tier) publish(k Key, index uint64, v *view, admission Admission) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.ensure(k, index)
	for page := range v.mask.all() {
		if c.mask.has(page) {
			t.arena.free(v.pages[page]) // another reader was quicker
		} else {
			t.attach(c, page, v.pages[page])
		}
	}
	t.renew(c, admission)
}

// renew counts a chunk as just used, without it being a hit.
func (t *Tier) renew(c *chunk, admission Admission) {
	if admission.queue == loaded || c.queue == loaded {
		t.requeue(c, loaded, t.now()+loadedGrace)
	} else {
		t.requeue(c, c.queue, t.now())
	}
}

// Keep counts what the tier has of a range as just loaded, and reports whether that is all of it.
func (t *Tier) Keep(k Key, offset, length uint64) (all bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f, all := t.file(k), true
	for index, wanted := range parts(offset, offset+length) {
		c := f.chunk(index)
		all = all && c.held()&wanted == wanted
		if c != nil {
			t.renew(c, Load)
		}
	}
	return all
}

// Held returns how many bytes of a file the tier has, in whole pages.
func (t *Tier) Held(k Key) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.file(k); f != nil {
		return uint64(f.pages) * PageSize
	}
	return 0
}

// Forget drops a file, of whatever version.
func (t *Tier) Forget(ino uint64) {
	if t.limit == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if f := t.files[ino]; f != nil {
		t.dropFile(f)
	}
}
