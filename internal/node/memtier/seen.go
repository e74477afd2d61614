package memtier

// seen remembers which pages were lately read from the device, in a table of a
// fixed size. It can be wrong, which costs no more than a poor choice of what to hold.
type seen [][ways]sighting

const (
	ways    = 4
	minSets = 256
	maxSets = 1 << 20
)

// A sighting is the reads in one chunk.
type sighting struct {
	tag  uint32
	mask mask
	end  uint16 // where in the chunk the last one ended
	at   moment
}

// newSeen has a sighting for every two pages of the tier, as a small file takes a whole one.
func newSeen(pages int) seen { return make(seen, min(max(pages/2/ways, minSets), maxSets)) }

// find returns a chunk's sighting, or else the one that it would replace.
func (s seen) find(k Key, index uint64) (_ *sighting, tag uint32) {
	hash := mix(mix(mix(k.Ino)+k.Version) + index)
	set, tag := &s[hash>>32*uint64(len(s))>>32], uint32(hash)|1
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
func (s *sighting) repeats(index uint64, pages mask, from uint64) mask {
	if from/chunkSize == index && from%PageSize != 0 && uint16(from) == s.end {
		pages &= pages - 1
	}
	return pages & s.mask
}

// A recollection describes the pages of a read that the tier lacks.
type recollection struct {
	missing, again int
	at             moment // when those that are being read again were last read
}

func (s seen) recall(k Key, f *file, from, to uint64) (r recollection) {
	for index, pages := range parts(from, to) {
		held := f.chunk(index).held()
		r.missing += (pages &^ held).count()
		if e, tag := s.find(k, index); e.tag == tag {
			if again := e.repeats(index, pages, from) &^ held; again != 0 {
				r.again, r.at = r.again+again.count(), max(r.at, e.at)
			}
		}
	}
	return r
}

func (s seen) note(k Key, from, to uint64, now moment) {
	for index, pages := range parts(from, to) {
		e, tag := s.find(k, index)
		if e.tag != tag || e.repeats(index, pages, from) != 0 {
			// A new pass has begun. The pages of the last must not seem to have been read just now.
			*e = sighting{tag: tag}
		}
		e.mask, e.end, e.at = e.mask|pages, uint16(min(to, (index+1)*chunkSize)), now
	}
}
