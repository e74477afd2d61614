package format

import (
	"cmp"
	"math"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/digest"
)

const (
	// MaxRuns is the most runs in one Part.
	MaxRuns = 1024
	// MaxSlots is the most copies of one version of a file.
	MaxSlots = 1 << (64 - slotShift)

	slotShift = 52 // enough bits for MaxFileBlocks
)

// A Run is some bytes of a file with no hole among them.
type Run struct{ Offset, Length uint64 }

// End returns the offset after the run.
func (r Run) End() uint64 { return r.Offset + r.Length }

// A Part is the value of a TypeCopy item: a stretch of one version of a file,
// held by one entry of an object. The parts of a copy follow each other from
// the start of the file, and the copy is whole once it has its Last.
type Part struct {
	Version DataVersion
	// Slot tells apart the copies of one version. The catalogue chooses it.
	Slot uint16
	Repo string
	// Start and End are offsets in the file. Both are on a block, but for the
	// End of the Last part, which is the size of the file.
	Start, End uint64
	Last       bool

	Object ObjectID
	Entry  uint32
	// At is where the part's bytes begin in the object.
	At uint64
	// Runs is all that is not a hole, in order.
	Runs []Run
	// Origin is set if the entry was written for another inode or version.
	Origin Label

	// Sums is of the whole version, and only in the Last part. Any part that more were to follow
	// has SumState instead, from which the next goes on. Both are hints, and may be empty.
	Sums     digest.Sums
	SumState digest.State
}

// A Label names the contents of a file. The checksums in an object cover it.
type Label struct {
	Ino     Ino
	Version DataVersion
}

// Label returns what the object calls the bytes of a part of inode i.
func (p *Part) Label(i Ino) Label { return cmp.Or(p.Origin, Label{i, p.Version}) }

// Ref returns the reference that stands for a part of inode i.
func (p *Part) Ref(i Ino) Ref {
	return Ref{Entry: p.Entry, Ino: i, Version: p.Version, Bytes: p.dataBytes()}
}

// PartKey returns the key of the part that ends at an offset. A scan from the
// key for offset+1 meets the part that covers offset first.
func PartKey(i Ino, v DataVersion, slot uint16, end uint64) Key {
	return i.Key(TypeCopy, uint64(v), uint64(slot)<<slotShift|(end+blockdev.BlockSize-1)/blockdev.BlockSize)
}

// Key returns the item's key.
func (p *Part) Key(i Ino) Key { return PartKey(i, p.Version, p.Slot, p.End) }

// dataBytes returns the sum of the runs.
func (p *Part) dataBytes() (n uint64) {
	for _, r := range p.Runs {
		n += r.Length
	}
	return n
}

// Valid reports whether the part keeps the rules of the format.
func (p *Part) Valid() bool {
	onBlock := func(n uint64) bool { return n%blockdev.BlockSize == 0 }
	ok := p.Version != 0 && p.Repo != "" && len(p.Runs) <= MaxRuns && p.End <= MaxFileSize && p.At <= math.MaxInt64 &&
		onBlock(p.Start) && (p.Last || onBlock(p.End)) && (p.Start < p.End || p.Last && p.Start == 0)
	at := p.Start
	for _, r := range p.Runs {
		ok = ok && at <= r.Offset && r.Offset < p.End && r.Length > 0 && r.Length <= p.End-r.Offset &&
			onBlock(r.Offset) && (onBlock(r.Length) || r.End() == p.End)
		at = r.End()
	}
	return ok
}

// Encode returns the item's value.
func (p *Part) Encode() []byte {
	e := make(encoder, 0, 48).string(p.Repo).uint(p.Start).uint(p.End).bool(p.Last).
		bytes(p.Object[:]).uint(uint64(p.Entry)).uint(p.At).uint(uint64(len(p.Runs)))
	at := p.Start
	for _, r := range p.Runs {
		e, at = e.uint(r.Offset-at).uint(r.Length), r.End()
	}
	hasSums := p.Sums != "" || p.SumState != ""
	if p.Origin != (Label{}) || hasSums {
		e = e.uint(uint64(p.Origin.Ino)).uint(uint64(p.Origin.Version))
	}
	if hasSums {
		e = e.string(string(p.Sums)).string(string(p.SumState))
	}
	return e
}

// ParsePart is the inverse of Key and Encode.
func ParsePart(k Key, value []byte) (Part, error) {
	d := decoder{rest: value}
	p := Part{Version: DataVersion(k.A), Slot: uint16(k.B >> slotShift), Repo: d.string(), Start: d.uint(), End: d.uint(), Last: d.bool()}
	d.fixed(p.Object[:])
	p.Entry, p.At = d.uint32(), d.uint()
	count, at := d.uint(), p.Start
	d.require(count <= MaxRuns)
	for ; count > 0 && !d.bad; count-- {
		r := Run{Offset: at + d.uint(), Length: d.uint()}
		p.Runs, at = append(p.Runs, r), r.End()
	}
	p.Origin = Label{Ino(d.uint()), DataVersion(d.uint())}
	p.Sums, p.SumState = d.sums(), digest.State(d.string())
	d.require(p.Valid() && p.Key(Ino(k.ID)) == k)
	return p, d.done("part of a copy")
}
