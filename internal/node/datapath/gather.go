package datapath

import (
	"cmp"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxSkipped is how many unwanted blocks cost about as much to read as one more request.
const maxSkipped = 8

// A Gather collects reads, so that those which lie close together on the device share a request, in
// whatever order they came. A file that several nodes wrote in turn has each node's blocks close together.
// Like ReadExact, it goes past the memory tier and the read-ahead. The zero Gather is empty.
type Gather struct{ reads []gathered }

type gathered struct {
	blockdev.Extent
	source format.Extent
	into   []byte
}

// Add has Finish fill p with all the blocks of a written extent.
func (g *Gather) Add(p []byte, e format.Extent) {
	g.reads = append(g.reads, gathered{e.Blocks(), e, p})
}

// Finish makes the reads, which are all of one file.
func (g *Gather) Finish(o *Op, file File) error {
	slices.SortFunc(g.reads, func(a, b gathered) int { return cmp.Compare(a.Start, b.Start) })
	for rest := g.reads; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].Start <= rest[n-1].End()+maxSkipped && rest[n].End()-rest[0].Start <= MaxIO/blockdev.BlockSize {
			n++
		}
		// A bad block between them must not fail these reads.
		filled := n > 1 && o.readTogether(rest[:n]) == nil
		for _, r := range rest[:n] {
			if err := o.readUnlessFilled(r.into, file, r.source, filled); err != nil {
				return err
			}
		}
		rest = rest[n:]
	}
	return nil
}

func (o *Op) readTogether(reads []gathered) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	first := reads[0].Start
	if err := o.readBlocks((*buf)[:(reads[len(reads)-1].End()-first)*blockdev.BlockSize], first, exact); err != nil {
		return err
	}
	for _, r := range reads {
		copy(r.into, (*buf)[(r.Start-first)*blockdev.BlockSize:])
	}
	return nil
}
