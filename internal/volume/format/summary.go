package format

// A Summary is the value of a ZoneMeta item. It repeats the fields of an inode that
// are too common to be traits, so that a search can filter on one small item for each
// inode.
type Summary struct {
	Type FileType
	// MtimeSkewed and HasCopy say that the inode has TraitMtime and TraitCopy.
	MtimeSkewed, HasCopy bool
	UID, GID             uint32
	// Size stops at one more than UnlistedSize.
	Size uint64
}

const (
	summaryMtimeSkewed = 1 << iota
	summaryHasCopy
)

// Summary returns that of inode ino. The root is never searched for, and has only its type.
func (i *Inode) Summary(ino Ino) Summary {
	if ino == RootIno {
		return Summary{Type: i.Type()}
	}
	return Summary{
		Type: i.Type(), MtimeSkewed: i.mtimeSkewed(), HasCopy: i.Type() == Regular && i.copyClass() != 0,
		UID: i.UID, GID: i.GID, Size: min(i.Size, UnlistedSize+1),
	}
}

// Encode returns the item's value, which begins as EncodeIndexEntry does.
func (s Summary) Encode() []byte {
	var flags uint64
	if s.MtimeSkewed {
		flags |= summaryMtimeSkewed
	}
	if s.HasCopy {
		flags |= summaryHasCopy
	}
	return make(encoder, 0, 16).fileType(s.Type).uint(flags).uint(uint64(s.UID)).uint(uint64(s.GID)).uint(s.Size)
}

// ParseSummary is the inverse of Encode.
func ParseSummary(p []byte) (Summary, error) {
	d := decoder{rest: p}
	t, flags := d.fileType(), d.uint()
	s := Summary{Type: t, MtimeSkewed: flags&summaryMtimeSkewed != 0, HasCopy: flags&summaryHasCopy != 0, UID: d.uint32(), GID: d.uint32(), Size: d.uint()}
	return s, d.done("index entry")
}

// IndexEntry returns the value of inode ino's item in ZoneMeta or ZoneData.
func (i *Inode) IndexEntry(z Zone, ino Ino) []byte {
	if z == ZoneMeta {
		return i.Summary(ino).Encode()
	}
	return EncodeIndexEntry(i.Type())
}
