package inode

import (
	"bytes"
	"math"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// With format.FeatureHistory, whatever changes an inode, an xattr or a name first writes down how it was,
// in the same operation. Package history reads those items. They are in an index, so the directory of
// a lost name needs no lock for its item, and nothing reads them through the item cache.
//
// Whatever writes one also moves the inode in the index of changes, or leaves a record of its deletion
// there. That is how the metadata backup finds it.

const (
	// MaxPastXattrs is the most bytes of xattrs that the history takes from a deleted inode, so that a deletion fits in a transaction.
	MaxPastXattrs = 1 << 20
	// maxPastXattrsWhenFull leaves room for ACLs. With more, deleting would use up the reserve that is there for it.
	maxPastXattrsWhenFull = 512
	// briefly is how long a file may be blank on its way to new contents, and leave no record of that.
	briefly = format.Seq(time.Second)
)

// KeepsHistory reports whether changes must be recorded in format.ZoneHistory.
func (s *Store) KeepsHistory() bool { return s.Features().Has(format.FeatureHistory) }

// NameHash returns the volume's secret for hashing names.
func (s *Store) NameHash() *format.NameKey { return s.names }

// stamp describes the operation's change to the directory's names.
func (d Directory) stamp() format.NameChange {
	if !d.Op.Store.KeepsHistory() {
		return format.NameChange{}
	}
	seq, err := d.Op.Seq()
	d.Op.state.fail(err)
	return format.NameChange{Seq: seq, DirSeq: d.Stored.MetaSeq, DirMtime: d.Stored.Mtime}
}

// noteLostName leaves the record to the storing of the inode, so that it takes no lock before the operation has all its others.
func (d Directory) noteLostName(e format.Dirent, in *Inode, how format.Removal) {
	if !d.Op.Store.KeepsHistory() {
		return
	}
	value, _, err := d.Op.Get(e.Ino.Key(format.TypeBackref, uint64(d.Ino), e.Pos))
	d.Op.state.fail(err)
	added, err := format.ParseNameChange(value)
	d.Op.state.fail(err)
	in.lost = &format.LostName{
		Link:    format.Link{Dir: d.Ino, Pos: e.Pos, Name: e.Name, Added: added},
		Removed: format.NameChange{DirSeq: d.Stored.MetaSeq, DirMtime: d.Stored.Mtime}, How: how,
	}
}

// recordPast comes before an inode is stored or erased.
func recordPast(o Op, in *Inode) {
	if in.Stored.Nlink == 0 || !o.Store.KeepsHistory() || !in.leavesPast() {
		return
	}
	seq, err := o.Seq()
	// An operation may store an inode several times. Only the first record has the state from before it.
	if err == nil && in.recordedAt != seq {
		in.recordedAt = seq
		err = putPast(o, in, seq)
	}
	in.lost = nil
	o.state.fail(err)
}

// leavesPast reports whether storing the inode would take away something that a restore could give back.
func (in *Inode) leavesPast() bool {
	was := &in.Stored
	switch {
	case in.lost != nil, in.Mode != was.Mode, in.UID != was.UID, in.GID != was.GID, !in.Atime.Equal(was.Atime):
		return true
	case in.Type() == format.Directory:
		// Each move in the index leaves a record or a NameChange. So a NameChange's DirSeq tells
		// exactly which moments need its mtime, and a snapshot keeps no more and no less than those.
		return in.MetaSeq != was.MetaSeq && !in.namesChanged
	case in.DataVersion == was.DataVersion:
		return !in.Mtime.Equal(was.Mtime) || in.Size != was.Size
	case was.IsBlank():
		return in.DataSeq-was.DataSeq >= briefly || was.ArchivedVersion == was.DataVersion
	}
	return was.ArchivedVersion == was.SourceVersion()
}

func putPast(o Op, in *Inode, seq format.Seq) error {
	s, err := ReadPresent(o.Tx, &Inode{Ino: in.Ino, Inode: in.Stored})
	if err != nil {
		return err
	}
	s.Until = seq
	if in.lost != nil {
		s.Lost = *in.lost
		s.Lost.Removed.Seq = seq
	}
	if in.Nlink == 0 && s.Flags&format.FlagXattrs != 0 {
		s.XattrsDropped, err = recordLastXattrs(o, in.Ino, seq)
	}
	PutPast(o, &s)
	return err
}

// PutPast stores a past state, with the item that leads to it from a lost name. The operation has called Seq.
func PutPast(o Op, s *format.PastState) {
	o.Put(s.Key(), s.Encode())
	if s.Lost.Dir != 0 {
		k, name := o.Store.names.PastName(s)
		o.Put(k, name.Encode())
	}
}

// ReadPresent describes an inode as the history would.
func ReadPresent(r Reader, in *Inode) (s format.PastState, err error) {
	s = format.PastState{Ino: in.Ino, Inode: in.Past()}
	if in.Type() == format.Symlink {
		target, _, err := r.Get(in.Ino.Key(format.TypeSymlink, 0, 0))
		s.Target = string(target)
		return s, err
	}
	if in.HasTruncation() {
		s.Truncation, err = ReadCut(r, in)
	}
	if err != nil || in.Flags&format.FlagRestored == 0 {
		return s, err
	}
	first := in.Ino.Key(format.TypeCopy, uint64(in.SourceVersion()), 0)
	last := in.Ino.Key(format.TypeCopy, first.A, math.MaxUint64)
	err = r.Scan(first, last, func(k format.Key, value []byte) (bool, error) {
		p, err := format.ParsePart(k, value)
		s.Origin = p.Origin
		return s.Origin == format.Label{}, err
	})
	return s, err
}

// recordLastXattrs copies the xattrs of an inode that is being deleted, unless they are too large.
func recordLastXattrs(o Op, ino format.Ino, seq format.Seq) (dropped bool, err error) {
	var all []format.Xattr
	size := 0
	first := ino.Key(format.TypeXattr, 0, 0)
	err = o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
		x, err := format.ParseXattr(value)
		all = append(all, x)
		size += len(x.Name) + len(x.Value)
		return size <= MaxPastXattrs, err
	})
	return err != nil || !PutLastXattrs(o, ino, all, seq), err
}

// PutLastXattrs stores all of an inode's xattrs as they were until the operation, or reports that they are too large.
func PutLastXattrs(o Op, ino format.Ino, all []format.Xattr, seq format.Seq) bool {
	size := 0
	for _, x := range all {
		size += len(x.Name) + len(x.Value)
	}
	if size > MaxPastXattrs || size > maxPastXattrsWhenFull && o.Node.InMetaReserve() {
		return false
	}
	for _, x := range all {
		o.Put(o.Store.names.PastXattrKey(ino, x.Name, seq), format.PastXattr{Xattr: x}.Encode())
	}
	return true
}

// recordXattr comes before an xattr is given a value, or with remove is removed.
func recordXattr(o Op, in *Inode, name string, value []byte, remove bool) {
	// A copy's note of its progress changes often, and means nothing afterwards.
	if in.Stored.Nlink == 0 || !o.Store.KeepsHistory() || name == PartialXattr {
		return
	}
	old, existed, err := o.Xattr(in, name)
	o.state.fail(err)
	if remove && !existed || !remove && existed && bytes.Equal(old, value) {
		return
	}
	seq, err := o.Seq()
	if err == nil {
		o.Put(o.Store.names.PastXattrKey(in.Ino, name, seq), format.PastXattr{Xattr: format.Xattr{Name: name, Value: old}, Absent: !existed}.Encode())
	}
	o.state.fail(err)
}
