package format

import (
	"iter"
	"math/bits"
	"time"
)

// A Trait is a property by which ZoneTrait, a secondary index, lists inodes so that a
// search need not read them all. Each is something that few inodes have, or that costs
// little to index next to the work that brings it about. A new small file has none.
type Trait uint64

// The traits, with the meaning of their values.
const (
	TraitSize    Trait = iota + 1 // SizeClass of a file above UnlistedSize
	TraitMtime                    // MtimeClass of an inode whose mtime is skewed
	TraitCopy                     // CopyOutdated and so on, for a file that has or had a copy
	TraitXattrs                   // 0; it has FlagXattrs
	TraitGuarded                  // 0; a directory that someone may be unable to list
	TraitDamaged                  // 0; a file with BadBlocks

	TraitRetention Trait = 8 // Retention.Class of a file that is retained or held
	// TraitUnsettled is 0 for a file with UnsettledBlocks, and otherwise the IntentClass of one with FlagOverwritten and a range in its intent.
	TraitUnsettled Trait = 9

	traitsEnd = TraitUnsettled + 1
)

const (
	// UnlistedSize is the greatest size that has no trait.
	UnlistedSize = 16 << 10
	// MtimeSlack is how many seconds an mtime can be from the inode's MetaSeq before
	// it counts as skewed. Up to that, a search by mtime can use the index of changes.
	MtimeSlack = 4
)

// The values of TraitCopy.
const (
	CopyOutdated uint64 = iota + 1
	CopyCurrent
	CopyPartlyOffline
	CopyOffline
)

// SizeClass returns the least n for which a size, which is not 0, is at most 2^n.
func SizeClass(size uint64) uint64 { return uint64(bits.Len64(size - 1)) }

// MtimeClass maps seconds since 1970 to numbers in the same order.
func MtimeClass(seconds int64) uint64 { return uint64(seconds) ^ 1<<63 }

// Key returns the key of the empty item that lists an inode under a value of the trait.
func (t Trait) Key(value uint64, ino Ino) Key {
	return Key{Zone: ZoneTrait, ID: uint64(t), A: value, B: uint64(ino)}
}

// Valid reports whether this version knows the trait.
func (t Trait) Valid() bool { return t >= TraitSize && t < traitsEnd }

// Traits is all the traits of an inode.
type Traits struct {
	has    uint16 // a bit for each
	values [traitsEnd]uint64
}

func (ts *Traits) add(t Trait, value uint64) { ts.has, ts.values[t] = ts.has|1<<t, value }

// KeysNotIn yields the index keys of an inode for the traits that are in ts and not in
// others.
func (ts *Traits) KeysNotIn(others *Traits, ino Ino) iter.Seq[Key] {
	return func(yield func(Key) bool) {
		for t := TraitSize; t < traitsEnd; t++ {
			if ts.has&(1<<t) != 0 && !others.Has(t, ts.values[t]) && !yield(t.Key(ts.values[t], ino)) {
				return
			}
		}
	}
}

// Has reports whether a trait is among them, with that value.
func (ts *Traits) Has(t Trait, value uint64) bool {
	return t.Valid() && ts.has&(1<<t) != 0 && ts.values[t] == value
}

// Traits returns the inode's traits. One with no name may still be open, and can have only TraitUnsettled.
func (i *Inode) Traits() (ts Traits) {
	i.addChecksumTraits(&ts)
	if i.Nlink == 0 {
		return ts
	}
	if i.mtimeSkewed() {
		ts.add(TraitMtime, MtimeClass(i.Mtime.Unix()))
	}
	if i.Flags&FlagXattrs != 0 {
		ts.add(TraitXattrs, 0)
	}
	if i.Guarded() {
		ts.add(TraitGuarded, 0)
	}
	if i.Type() != Regular {
		return ts
	}
	if i.Size > UnlistedSize {
		ts.add(TraitSize, SizeClass(i.Size))
	}
	if class := i.copyClass(); class != 0 {
		ts.add(TraitCopy, class)
	}
	if i.Retention.Frozen() {
		ts.add(TraitRetention, i.Retention.Class())
	}
	return ts
}

// Guarded reports whether the inode is a directory whose mode or ACL might keep someone out.
func (i *Inode) Guarded() bool {
	return i.Type() == Directory && (i.Mode&0o555 != 0o555 || i.Flags&FlagXattrs != 0)
}

// mtimeSkewed reports whether the inode's mtime is far from its place in the index of
// changes.
func (i *Inode) mtimeSkewed() bool {
	changed, modified := int64(i.MetaSeq/Seq(time.Second)), i.Mtime.Unix()
	return modified < changed-MtimeSlack || modified > changed+MtimeSlack
}

func (i *Inode) copyClass() uint64 {
	switch offline := i.OfflineBlocks > 0 && i.Size > 0; {
	case offline && i.OnlineBlocks > 0:
		return CopyPartlyOffline
	case offline:
		return CopyOffline
	case i.ArchivedVersion == i.DataVersion:
		return CopyCurrent
	case i.ArchivedVersion != 0:
		return CopyOutdated
	}
	return 0
}
