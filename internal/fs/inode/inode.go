package inode

import (
	"cmp"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An Inode is a locked inode's fields, to be changed and stored.
type Inode struct {
	format.Inode
	Ino format.Ino
	// Stored is the fields as they were last loaded or stored; zero for a new inode.
	Stored format.Inode
	// Holding is set if the inode is only shared; see Op.LoadShared.
	Holding *sharing.Holding
	// added counts the names that the operation has given a directory.
	added uint64
	// namesChanged is set once the operation has changed a directory's names, and lost while
	// the history has yet to hear of a name that it has taken from the inode.
	namesChanged bool
	lost         *format.LostName
	// recordedAt is the last operation that has left a past state.
	recordedAt format.Seq
}

// Key returns the key of an inode's own item, which is also that of its lock.
func Key(ino format.Ino) format.Key { return ino.Key(format.TypeInode, 0, 0) }

// Read returns an inode, or ESTALE if it does not exist.
func Read(r Reader, ino format.Ino) (*Inode, error) {
	value, ok, err := r.Get(Key(ino))
	if err != nil {
		return nil, err
	}
	if !ok {
		return nil, syscall.ESTALE
	}
	in := &Inode{Ino: ino}
	in.Inode, err = format.ParseInode(value)
	in.Stored = in.Inode
	return in, err
}

// Load locks an inode and returns it, or ESTALE if it does not exist.
func (o Op) Load(ino format.Ino, m lock.Mode) (*Inode, error) {
	if err := o.Lock(Key(ino), m); err != nil {
		return nil, err
	}
	in, err := Read(o.Tx, ino)
	if err == nil && m == lock.Write {
		o.state.fixed.note(in)
	}
	return in, err
}

// LoadIfAny returns nil for an inode that is gone.
func (o Op) LoadIfAny(ino format.Ino, m lock.Mode) (*Inode, error) {
	in, err := o.Load(ino, m)
	if errors.Is(err, syscall.ESTALE) {
		return nil, nil
	}
	return in, err
}

// Save writes an inode for a change that users do not see.
func (o Op) Save(in *Inode) {
	o.state.fixed.note(in)
	in.carryRetention()
	save(o, in)
}

func save(o Op, in *Inode) {
	recordPast(o, in)
	o.Put(Key(in.Ino), in.Encode())
	o.noteGrowth(in)
	o.updateCharge(in.Stored.Charge(in.Ino), in.Charge(in.Ino))
	o.updateTraits(in.Ino, &in.Stored, &in.Inode)
	in.Stored = in.Inode
}

// Erase deletes an inode's own item.
func (o Op) Erase(in *Inode) {
	o.state.fixed.note(in)
	recordPast(o, in)
	o.Delete(Key(in.Ino))
	if in.HasTruncation() {
		o.Delete(format.TruncationKey(in.Ino))
	}
	o.updateCharge(in.Stored.Charge(in.Ino), format.Charge{})
	o.updateTraits(in.Ino, &in.Stored, &format.Inode{})
}

// SaveChanged writes an inode with a new ctime, at the end of the index of changes.
func (o Op) SaveChanged(in *Inode, now time.Time) error {
	in.Ctime = now
	err := o.Reindex(in, format.ZoneMeta, &in.MetaSeq)
	if err == nil {
		o.Save(in)
	}
	return err
}

// SaveNewContents is SaveChanged for a regular file with new contents. It raises the data version, which no one
// has then seen.
func (o Op) SaveNewContents(in *Inode, now time.Time) error {
	if err := o.EndCut(in); err != nil {
		return err
	}
	if err := o.raiseVersion(in, now); err != nil {
		return err
	}
	o.MarkVersionUnseen(in.Ino)
	return o.SaveChanged(in, now)
}

// raiseVersion numbers a file's new contents, and leaves the old ones in the trash if they have a copy.
func (o Op) raiseVersion(in *Inode, now time.Time) error {
	if err := CheckNotFrozen(o, in); err != nil {
		return err
	}
	if err := o.trashOverwritten(in); err != nil {
		return err
	}
	in.DataVersion++
	in.Mtime = now
	o.Store.Heat.Changed(in.Ino, now)
	return o.Reindex(in, format.ZoneData, &in.DataSeq)
}

// Reindex moves an inode's entry to the end of an index. An inode with no name has none.
// The operation holds the index lock from here until it ends, which is what keeps the
// entry from appearing behind a reader's cursor; see changes.Read.
func (o Op) Reindex(in *Inode, zone format.Zone, at *format.Seq) error {
	seq, err := o.Seq()
	if err != nil {
		return err
	}
	reindexAt(o, in, zone, at, seq)
	return nil
}

func reindexAt(o Op, in *Inode, zone format.Zone, at *format.Seq, seq format.Seq) {
	if *at != 0 {
		o.Delete(format.IndexKey(zone, *at, in.Ino))
	}
	*at = 0
	if in.Nlink > 0 {
		*at = seq
		o.Put(format.IndexKey(zone, seq, in.Ino), in.IndexEntry(zone, in.Ino))
	}
}

// SaveImported stores an inode that a recovery has brought back, and leaves no history. It gets the places
// in the indexes that it had in its old volume, by which its history goes, or for 0 new ones. No reader has a cursor yet.
func SaveImported(o Op, in *Inode, meta, data format.Seq) error {
	seq, err := o.Seq()
	if err != nil {
		return err
	}
	if in.Type() == format.Regular {
		reindexAt(o, in, format.ZoneData, &in.DataSeq, cmp.Or(data, seq))
	}
	reindexAt(o, in, format.ZoneMeta, &in.MetaSeq, cmp.Or(meta, seq))
	in.recordedAt = seq
	o.Save(in)
	return nil
}

// updateTraits keeps an inode's traits and its summary in step with it. It also takes the
// index lock for any release or staging, so that the next search on any node sees that.
func (o Op) updateTraits(ino format.Ino, was, is *format.Inode) {
	before, after := was.Traits(), is.Traits()
	// An entry that has moved was written afresh.
	outdated := is.MetaSeq != 0 && is.MetaSeq == was.MetaSeq && is.Summary(ino) != was.Summary(ino)
	if before == after && !outdated && was.OfflineBlocks == is.OfflineBlocks {
		return
	}
	if _, err := o.Seq(); err != nil {
		o.state.fail(err)
		return
	}
	k := format.IndexKey(format.ZoneMeta, is.MetaSeq, ino)
	if outdated {
		o.Delete(k) // an index item may only be put where there is none
		o.Put(k, is.Summary(ino).Encode())
	}
	for k := range before.KeysNotIn(&after, ino) {
		o.Delete(k)
	}
	for k := range after.KeysNotIn(&before, ino) {
		o.Put(k, nil)
	}
}

// CheckRegular returns EISDIR or EINVAL unless the inode is a regular file.
func (in *Inode) CheckRegular() error {
	switch in.Type() {
	case format.Regular:
		return nil
	case format.Directory:
		return syscall.EISDIR
	}
	return syscall.EINVAL
}

// LoadFile is Load for a regular file. One that is being freed counts as gone.
func (o Op) LoadFile(ino format.Ino, m lock.Mode) (*Inode, error) {
	in, err := o.Load(ino, m)
	if err != nil {
		return nil, err
	}
	if in.Flags&format.FlagFreeing != 0 {
		return nil, syscall.ESTALE // its holes are not its contents
	}
	return in, in.CheckRegular()
}

// LoadVersion locks a file whose contents must still be a version.
func (o Op) LoadVersion(ino format.Ino, version format.DataVersion, m lock.Mode) (*Inode, error) {
	in, err := o.LoadFile(ino, m)
	if err == nil && in.DataVersion != version {
		err = ErrVersionMoved
	}
	return in, err
}

// ErrVersionMoved means that a file's contents are no longer the version named.
var ErrVersionMoved = rpc.ErrVersionMoved
