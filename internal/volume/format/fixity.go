package format

import (
	"time"

	"github.com/scout-archive/scout/internal/sys/digest"
)

// A Fixity is what scoutctl verify has recorded of a file's current contents. It is a hint: a build
// that does not know it drops it. The sums that were taken for a copy are in that copy's last Part.
type Fixity struct {
	// Verified is when the contents last passed, to the millisecond.
	Verified time.Time
	// Sums has those that no copy had by then.
	Sums digest.Sums
}

// A boundFixity is a Fixity with the contents that it is of. Those are not stored: the row leaves
// the Fixity out once the inode has others, so no change of contents has to remember to clear it.
type boundFixity struct {
	verified uint64
	sums     digest.Sums
	version  DataVersion
	// A partial file grows within one version.
	size uint64
}

// Fixity returns what is recorded of the current contents.
func (i *Inode) Fixity() Fixity {
	f := &i.fixity
	if f.verified == 0 || f.version != i.DataVersion || f.size != i.Size {
		return Fixity{}
	}
	return Fixity{Verified: time.UnixMilli(int64(f.verified)), Sums: f.sums}
}

// SetFixity records something of the contents that the inode has now.
func (i *Inode) SetFixity(f Fixity) {
	i.fixity = boundFixity{}
	if verified := millis(f.Verified); verified != 0 {
		i.fixity = boundFixity{verified: verified, sums: f.Sums, version: i.DataVersion, size: i.Size}
	}
}

func (e encoder) fixity(f Fixity) encoder { return e.millis(f.Verified).string(string(f.Sums)) }

func (d *decoder) fixity() Fixity { return Fixity{Verified: d.millis(), Sums: d.sums()} }

func (d *decoder) sums() digest.Sums {
	sums, ok := digest.ParseSums(d.bytes())
	d.require(ok)
	return sums
}
