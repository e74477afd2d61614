package format

import "cmp"

// FlagOfflineTruncated is set on a file that has a Truncation.
const FlagOfflineTruncated InodeFlags = 1 << 15

// A Truncation is the value of a TypeTruncation item. It says that a file's contents
// are the first bytes of an earlier version, which has a copy, and zeros from there to
// its size. That is how a file with offline blocks is truncated without staging them.
type Truncation struct {
	// Base is that earlier version, and Length is how much of it is left.
	Base   DataVersion
	Length uint64
	// Origin is the number that the contents had before a recovery raised it, or 0.
	// Their copies are made under that number.
	Origin DataVersion
}

// TruncationKey returns the key of a file's TypeTruncation item.
func TruncationKey(i Ino) Key { return i.Key(TypeTruncation, 0, 0) }

// Encode returns the item's value.
func (t *Truncation) Encode() []byte {
	return make(encoder, 0, 16).uint(uint64(t.Base)).uint(t.Length).uint(uint64(t.Origin))
}

// ParseTruncation is the inverse of Encode.
func ParseTruncation(p []byte) (Truncation, error) {
	d := decoder{rest: p}
	t := Truncation{Base: DataVersion(d.uint()), Length: d.uint(), Origin: DataVersion(d.uint())}
	d.require(t.Base != 0 && t.Length != 0 && t.Length <= MaxFileSize)
	return t, d.done("cut")
}

// Clip returns what the base supplies of a run of the file. The rest of the run is zeros.
func (t *Truncation) Clip(r Run) Run {
	return Run{Offset: r.Offset, Length: min(r.Length, t.Length-min(t.Length, r.Offset))}
}

// ClipPart returns what the file still has of a part of the base, which begins before Length.
func (t *Truncation) ClipPart(p Part) Part {
	runs := p.Runs
	p.End, p.Runs = min(p.End, t.Length), nil
	for _, r := range runs {
		if r.Offset < t.Length {
			p.Runs = append(p.Runs, t.Clip(r))
		}
	}
	return p
}

// HasTruncation reports whether the file has a Truncation.
func (i *Inode) HasTruncation() bool { return i.Flags&FlagOfflineTruncated != 0 }

// Base returns the base of the file's Truncation, or 0 if it has none. A copy of any
// later version ends the Truncation.
func (i *Inode) Base() DataVersion {
	if !i.HasTruncation() {
		return 0
	}
	return max(i.ArchivedVersion, i.OutsideVersion)
}

// SourceVersion returns the version whose copies, if it has any, hold the current contents.
func (i *Inode) SourceVersion() DataVersion { return cmp.Or(i.Base(), i.DataVersion) }

// InRepos reports whether the repos hold the current contents.
func (i *Inode) InRepos() bool { return i.ArchivedVersion == i.SourceVersion() }

// ReliesOnOutside reports whether only an outside agent holds the current contents.
func (i *Inode) ReliesOnOutside() bool {
	return i.onlyOutside() || i.HasTruncation() && i.OutsideVersion > i.ArchivedVersion
}
