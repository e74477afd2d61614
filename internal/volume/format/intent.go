package format

// A Generation is one of the periods into which a member divides its life, counted from 1.
type Generation uint64

// An Intent is a member's notice, in an inode, that it may write to some of the
// file's blocks in place. Should the member be lost, such a write can arrive at
// any later time. An intent is void once the member's record has an OldestIntent
// above its generation, or the member has gone. The zero value is none.
type Intent struct {
	Member     MemberID
	Generation Generation
	// Start and End are the blocks of the file in which any byte may change.
	Start, End uint64
	// Tail adds the bytes between the file's size and the end of its last block.
	Tail bool
}

// Covers reports whether the blocks from start up to end all lie between Start and End.
func (i Intent) Covers(start, end uint64) bool { return i.Start <= start && end <= i.End }

// Overlaps reports whether any of them does.
func (i Intent) Overlaps(start, end uint64) bool { return max(i.Start, start) < min(i.End, end) }

func (e encoder) intent(i Intent) encoder {
	e = e.uint(uint64(i.Member)).uint(uint64(i.Generation)).bool(i.Tail)
	if i.End != 0 {
		e = e.uint(i.Start).uint(i.End)
	}
	return e
}

// wholeIntent is intent for a row that goes on after it.
func (e encoder) wholeIntent(i Intent) encoder {
	return e.uint(uint64(i.Member)).uint(uint64(i.Generation)).bool(i.Tail).uint(i.Start).uint(i.End)
}

func (d *decoder) intent() Intent {
	i := Intent{Member: MemberID(d.uint()), Generation: Generation(d.uint()), Tail: d.bool(), Start: d.uint(), End: d.uint()}
	d.require(i.Start <= i.End && i.End <= MaxFileBlocks)
	return i
}
