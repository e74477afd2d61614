package format

import (
	"time"

	"github.com/scout-archive/scout/internal/config/coolness"
)

// ZoneReleaseOrder orders the files that can be released. Its items are empty. Their
// id is a class, A is a time and B is the inode. Every file that can be released is in
// ClassReleasable, under its inode's lock. The other classes, like ZoneHeat, are the
// agent's hints about files that have been opened, and may be out of date.

// ClassReleasable has every file that can be released, in order of when it was last
// archived or staged.
const ClassReleasable = 255

// ReleasableKey returns the key of a file in ClassReleasable, given its
// Inode.ReleasableSeq.
func ReleasableKey(s Seq, i Ino) Key {
	return Key{Zone: ZoneReleaseOrder, ID: ClassReleasable, A: uint64(s), B: uint64(i)}
}

// RankKey returns the key of a file in one of the other classes.
func RankKey(r coolness.Rank, i Ino) Key {
	return Key{Zone: ZoneReleaseOrder, ID: uint64(r.Class), A: millis(r.At), B: uint64(i)}
}

// ParseRank is the inverse of RankKey.
func ParseRank(k Key) coolness.Rank {
	return coolness.Rank{Class: uint8(k.ID), At: time.UnixMilli(int64(k.A))}
}

// Heat is the value of an item in ZoneHeat.
type Heat struct {
	coolness.History
	// Rank is the file's place in ZoneReleaseOrder. With a zero time it has none.
	Rank coolness.Rank
}

// HeatKey returns the key of a file's Heat.
func HeatKey(i Ino) Key { return Key{Zone: ZoneHeat, ID: uint64(i)} }

// Encode returns the item's value.
func (h *Heat) Encode() []byte {
	return make(encoder, 0, 32).uint(h.Opens).uint(h.Visits).uint(h.First).uint(h.Last).uint(h.Busy).uint(uint64(h.Rank.Class)).millis(h.Rank.At)
}

// ParseHeat is the inverse of Encode. No bytes mean a file never opened.
func ParseHeat(p []byte) (h Heat, err error) {
	d := decoder{rest: p}
	h.History = coolness.History{Opens: d.uint(), Visits: d.uint(), First: d.uint(), Last: d.uint(), Busy: d.uint()}
	class := d.uint()
	d.require(class < coolness.Classes)
	h.Rank = coolness.Rank{Class: uint8(class), At: d.millis()}
	return h, d.done("heat of a file")
}
