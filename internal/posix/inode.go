package posix

import (
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An inode is a locked inode's fields, to be changed and stored.
type inode struct {
	format.Inode
	ino Ino
	// was is the fields as they were last loaded or stored; zero for a new inode.
	was format.Inode
}

func inodeKey(ino Ino) format.Key { return ino.Key(format.TypeInode, 0, 0) }

func readInode(r reader, ino Ino) (*inode, error) {
	value, ok, err := r.Get(inodeKey(ino))
	if err != nil {
		return nil, err
	}
	if !ok {
		return nil, syscall.ESTALE
	}
	in := &inode{ino: ino}
	in.Inode, err = format.ParseInode(value)
	in.was = in.Inode
	return in, err
}

func (o op) load(ino Ino, m lock.Mode) (*inode, error) {
	if err := o.Lock(inodeKey(ino), m); err != nil {
		return nil, err
	}
	return readInode(o.Tx, ino)
}

// loadIfAny returns nil for an inode that is gone.
func (o op) loadIfAny(ino Ino, m lock.Mode) (*inode, error) {
	in, err := o.load(ino, m)
	if errors.Is(err, syscall.ESTALE) {
		return nil, nil
	}
	return in, err
}

// store writes an inode for a change that users do not see.
func (o op) store(in *inode) {
	o.Put(inodeKey(in.ino), in.Encode())
	o.noteGrowth(in)
	o.recharge(in.was.Charge(in.ino), in.Charge(in.ino))
	o.relist(in.ino, &in.was, &in.Inode)
	in.was = in.Inode
}

// erase deletes an inode's own item.
func (o op) erase(in *inode) {
	o.Delete(inodeKey(in.ino))
	if in.IsCut() {
		o.Delete(format.CutKey(in.ino))
	}
	o.recharge(in.was.Charge(in.ino), format.Charge{})
	o.relist(in.ino, &in.was, &format.Inode{})
}

// changed writes an inode with a new ctime, at the end of the index of changes.
func (o op) changed(in *inode, now time.Time) error {
	in.Ctime = now
	err := o.reindex(in, format.ZoneMeta, &in.MetaSeq)
	if err == nil {
		o.store(in)
	}
	return err
}

// contentsChanged is changed for a regular file with new contents.
func (o op) contentsChanged(in *inode, now time.Time) error {
	if err := o.endCut(in); err != nil {
		return err
	}
	if err := o.raiseVersion(in, now); err != nil {
		return err
	}
	o.Mark(in.ino)
	return o.changed(in, now)
}

// raiseVersion numbers a file's new contents, and leaves the old ones in the trash if they have a copy.
func (o op) raiseVersion(in *inode, now time.Time) error {
	if err := o.trashOverwritten(in); err != nil {
		return err
	}
	in.DataVersion++
	in.Mtime = now
	o.fs.heat.changed(in.ino, now)
	return o.reindex(in, format.ZoneData, &in.DataSeq)
}

// reindex moves an inode's entry to the end of an index. An inode with no name has none.
func (o op) reindex(in *inode, zone format.Zone, at *format.Seq) error {
	seq, err := o.Seq()
	if err != nil {
		return err
	}
	if *at != 0 {
		o.Delete(format.IndexKey(zone, *at, in.ino))
	}
	*at = 0
	if in.Nlink > 0 {
		*at = seq
		o.Put(format.IndexKey(zone, seq, in.ino), in.IndexEntry(zone, in.ino))
	}
	return nil
}

// relist keeps an inode's traits and its summary in step with it. It also takes the
// index lock for any release or staging, so that the next search on any node sees that.
func (o op) relist(ino Ino, was, is *format.Inode) {
	before, after := was.Traits(), is.Traits()
	// An entry that has moved was written afresh.
	outdated := is.MetaSeq != 0 && is.MetaSeq == was.MetaSeq && is.Summary(ino) != was.Summary(ino)
	if before == after && !outdated && was.OfflineBlocks == is.OfflineBlocks {
		return
	}
	if _, err := o.Seq(); err != nil {
		*o.failure = err
		return
	}
	k := format.IndexKey(format.ZoneMeta, is.MetaSeq, ino)
	if outdated {
		o.Delete(k) // an index item may only be put where there is none
		o.Put(k, is.Summary(ino).Encode())
	}
	for k := range before.Beyond(&after, ino) {
		o.Delete(k)
	}
	for k := range after.Beyond(&before, ino) {
		o.Put(k, nil)
	}
}
