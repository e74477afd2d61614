package inode

import (
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// ReadCut returns a file's cut. For a file that has none, that is all of its current version.
func ReadCut(r Reader, in *Inode) (format.Truncation, error) {
	if !in.HasTruncation() {
		return format.Truncation{Base: in.DataVersion, Length: in.Size}, nil
	}
	value, _, err := r.Get(format.TruncationKey(in.Ino))
	if err != nil {
		return format.Truncation{}, err
	}
	cut, err := format.ParseTruncation(value)
	if err != nil || cut.Base != in.Base() {
		return cut, fmt.Errorf("inode %d has no sound record of its truncation; run scoutctl check: %w", in.Ino, format.ErrMalformed)
	}
	return cut, nil
}

// DerivesFrom reports whether a file has a version, or has only been cut since.
func (in *Inode) DerivesFrom(version format.DataVersion) bool {
	return in.SourceVersion() <= version && version <= in.DataVersion
}

// CutContents is SaveNewContents for a file that is being cut, and that has just been given another size.
func (o Op) CutContents(in *Inode, oldSize uint64, now time.Time) error {
	cut, err := ReadCut(o.Tx, in)
	if err != nil {
		return err
	}
	cut = format.Truncation{Base: cut.Base, Length: min(cut.Length, oldSize, in.Size)}
	if err := o.raiseVersion(in, now); err != nil {
		return err
	}
	in.Flags |= format.FlagOfflineTruncated
	o.Put(format.TruncationKey(in.Ino), cut.Encode())
	o.MarkVersionSeen(in.Ino) // a copy stands for this version; see filedata/version.go
	return o.AddReleasable(in)
}

// EndCut stops a file from relying on its base. The caller stores the inode.
func (o Op) EndCut(in *Inode) error {
	if !in.HasTruncation() {
		return nil
	}
	in.Flags &^= format.FlagOfflineTruncated
	o.Delete(format.TruncationKey(in.Ino))
	return o.removeReleasable(in)
}

// Label names the file's current contents.
func (in *Inode) Label() format.Label { return format.Label{Ino: in.Ino, Version: in.DataVersion} }

// Source names the contents whose copies stand for the current ones.
func (in *Inode) Source() format.Label { return format.Label{Ino: in.Ino, Version: in.SourceVersion()} }
