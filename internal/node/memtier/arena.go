package memtier

import (
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// A pageNo is a place in the arena.
type pageNo uint32

// An arena is pages outside Go's heap, so that the collector neither counts them
// nor delays their return. They take memory only from first use until trim.
type arena struct {
	memory []byte
	used   int
	fresh  pageNo   // this and those after it have never been used
	warm   []pageNo // free, but still taking memory
	cold   []pageNo // free
	// The kernel's pages, here called frames, are larger than ours on some machines.
	framePages pageNo
	inFrame    []uint16 // how many pages of each are in use
}

func newArena(pages int) (arena, error) {
	frame := max(os.Getpagesize(), PageSize)
	size := (pages*PageSize + frame - 1) / frame * frame
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return arena{}, err
	}
	// A huge page could not be given back in part. A kernel without them refuses the advice.
	_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE)
	_ = unix.Madvise(memory, unix.MADV_DONTDUMP) // users' data has no place in a core file
	return arena{memory: memory, framePages: pageNo(frame / PageSize)}, nil
}

// bytes needs no mutex, for a page that cannot be freed meanwhile.
func (a *arena) bytes(p pageNo) []byte { return a.memory[int(p)*PageSize:][:PageSize] }

func (a *arena) resident() int { return a.used + len(a.warm) }

// take returns a page. The caller keeps used within the arena's size.
func (a *arena) take() (p pageNo) {
	switch {
	case len(a.warm) > 0:
		p, a.warm = a.warm[len(a.warm)-1], a.warm[:len(a.warm)-1]
	case len(a.cold) > 0:
		p, a.cold = a.cold[len(a.cold)-1], a.cold[:len(a.cold)-1]
	default:
		p = a.fresh
		if p%a.framePages == 0 {
			a.inFrame = append(a.inFrame, 0)
		}
		a.fresh++
	}
	a.used++
	a.inFrame[p/a.framePages]++
	return p
}

func (a *arena) free(p pageNo) {
	a.used--
	a.inFrame[p/a.framePages]--
	a.warm = append(a.warm, p)
}

// trim returns the memory of up to limit free pages to the kernel.
func (a *arena) trim(limit int) {
	keep := max(len(a.warm)-limit, 0)
	batch := a.warm[keep:]
	slices.Sort(batch)
	var from, to pageNo // a run of unused frames
	for _, p := range batch {
		frame := p / a.framePages
		if a.inFrame[frame] > 0 {
			continue
		}
		if frame > to {
			a.discard(from, to)
			from = frame
		}
		to = frame + 1
	}
	a.discard(from, to)
	slices.Reverse(batch) // to be taken in rising order
	a.warm, a.cold = a.warm[:keep], append(a.cold, batch...)
}

func (a *arena) discard(from, to pageNo) {
	size := int(a.framePages) * PageSize
	if from < to {
		// It fails only for memory that the program has locked, and so wants kept.
		_ = unix.Madvise(a.memory[int(from)*size:int(to)*size], unix.MADV_DONTNEED)
	}
}

// close needs every page to be free. It may be repeated.
func (a *arena) close() error {
	memory := a.memory
	*a = (arena{})
	if memory == nil {
		return nil
	}
	return unix.Munmap(memory)
}
