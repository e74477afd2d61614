package memtier

// A history remembers which pages were lately read from the device, in a set-associative
// table of a fixed size. It can be wrong, which costs no more than a poor choice of what to hold.
type history [][ways]readRecord

const (
	ways    = 4
	minSets = 256
	maxSets = 1 << 20
)

// A readRecord is the reads in one chunk.
type readRecord struct {
	tag  uint32
	mask mask
	end  uint16 // where in the chunk the last one ended
	at   timestamp
}

// newHistory has a readRecord for every two pages of the tier, as a small file takes a whole one.
func newHistory(pages int) history { return make(history, min(max(pages/2/ways, minSets), maxSets)) }

// find returns a chunk's readRecord, or else the one that it would replace.
func (h history) find(k Key, index uint64) (_ *readRecord, tag uint32) {
	hash := mix(mix(mix(k.Ino)+k.Version) + index)
	set, tag := &h[hash>>32*uint64(len(h))>>32], uint32(hash)|1
	oldest := &set[0]
	for i := range set {
		if set[i].tag == tag {
			return &set[i], tag
		} else if set[i].at < oldest.at {
			oldest = &set[i]
		}
	}
	return oldest, tag
}

func mix(x uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15
	x = (x ^ x>>32) * odd
	x = (x ^ x>>29) * odd
	return x ^ x>>32
}

// repeats returns those of a read's pages that were read before. A read that goes
// on in the middle of a page, from where the last one ended, repeats nothing there.
func (s *readRecord) repeats(index uint64, pages mask, from uint64) mask {
	if from/chunkSize == index && from%PageSize != 0 && uint16(from) == s.end {
		pages &= pages - 1
	}
	return pages & s.mask
}

// A reuse describes the pages of a read that the tier lacks: how many, and how many of them were read before.
type reuse struct {
	missing, again int
	at             timestamp // when those that are being read again were last read
}

// reuseOf looks a read up in the history. f is what the tier holds of the file, or nil.
func (h history) reuseOf(k Key, f *file, from, to uint64) (r reuse) {
	for index, pages := range parts(from, to) {
		held := f.chunk(index).held()
		r.missing += (pages &^ held).count()
		e, tag := h.find(k, index)
		if e.tag != tag {
			continue
		}
		if again := e.repeats(index, pages, from) &^ held; again != 0 {
			r.again += again.count()
			r.at = max(r.at, e.at)
		}
	}
	return r
}

// record adds a read from the device to the history.
func (h history) record(k Key, from, to uint64, now timestamp) {
	for index, pages := range parts(from, to) {
		e, tag := h.find(k, index)
		if e.tag != tag || e.repeats(index, pages, from) != 0 {
			// A new pass has begun. The pages of the last must not seem to have been read just now.
			*e = readRecord{tag: tag}
		}
		e.mask, e.end, e.at = e.mask|pages, uint16(min(to, (index+1)*chunkSize)), now
	}
}
