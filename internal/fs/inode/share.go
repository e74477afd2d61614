package inode

import (
	"cmp"
	"errors"
	"math"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// LoadShared is Load for an operation that could share the inode with other nodes. If it does, the
// inode has a Holding. Its times, size, link count, blocks and version may then be out of date, and it cannot be stored.
func (o Op) LoadShared(ino format.Ino, use sharing.Use) (*Inode, error) {
	held, err := o.LockOrShare(ino, use)
	if err != nil {
		return nil, err
	}
	in, err := Read(o.Tx, ino)
	if err == nil {
		in.Holding = held
	}
	return in, err
}

// LoadSharedDirectory is LoadDirectory for an operation that only finds and adds names.
func LoadSharedDirectory(o Op, ino format.Ino, use sharing.Use) (Directory, error) {
	in, err := o.LoadShared(ino, use)
	if err == nil && in.Holding != nil && in.Nlink > MaxLinks/2 {
		err = sharing.ErrUnshared // only the exact count can give EMLINK
	}
	return asDirectory(o, in, err)
}

// lockAbsent makes sure that a name which the node does not see in a shared directory is absent, and stays so.
func (d Directory) lockAbsent(name string) error {
	if err := d.Holding.LockName(d.Op.Context(), name, d.Upcoming); err != nil {
		return err
	}
	d.Holding.Misses++
	if d.Holding.Misses < d.Holding.NamesAt {
		return nil
	}
	return d.loadNames()
}

const (
	// namesPerMiss is how many names can be loaded for the cost of a few searches of the segments.
	namesPerMiss = 16
	// namesSampled is how many names tell the size of a directory, whose hashes are spread evenly.
	namesSampled = 64
	// maxNamesLoaded keeps a directory from filling the item cache.
	maxNamesLoaded = 1 << 16
)

// loadNames brings all of a shared directory's names into the item cache, once the misses so far have cost about
// as much. Each later miss is then answered from the cache, since its sublock speaks for what other nodes have added.
func (d Directory) loadNames() error {
	first, count, estimate := d.Ino.Key(format.TypeName, 0, 0), uint64(0), uint64(0)
	affordable := min(d.Holding.Misses*namesPerMiss+namesSampled, maxNamesLoaded)
	err := d.Op.Scan(first, first.EndOfType(), func(k format.Key, _ []byte) (bool, error) {
		count++
		if count == namesSampled {
			estimate = math.MaxUint64 / (k.A/namesSampled + 1)
		}
		return estimate <= affordable, nil
	})
	d.Holding.NamesAt = math.MaxUint64
	if estimate > affordable && estimate <= maxNamesLoaded {
		d.Holding.NamesAt = 2 * estimate / namesPerMiss
	}
	if errors.Is(err, lsm.ErrDamaged) || errors.Is(err, blockdev.ErrMismatch) {
		return nil // damage to other names must not fail this call
	}
	return err
}

// addChange is SaveChanged for a shared directory.
func (d Directory) addChange(now time.Time) error {
	return d.Op.AddChange(&txn.Change{Count: d.added, Time: now, Seen: d.Ctime, Links: d.Nlink - d.Stored.Nlink})
}

// NoteSharedGrowth has a write to a shared file announced, if it ends beyond what the node knows of the file.
// It returns the least size that the file then has, under the version that all its sharers give it.
func (o Op) NoteSharedGrowth(in *Inode, end uint64) Growth {
	known := max(in.Size, in.Holding.End)
	g := Growth{Ino: in.Ino, Size: max(known, end), Version: format.DataVersion(in.Holding.Start.GetDataVersion() + 1), Shared: true}
	if end > known {
		watchers := o.Node.OpenRefs.Watchers(in.Ino)
		g.Watched = watchers != nil
		o.state.growth = growth{g, watchers}
	}
	return g
}

// Merge is a node.MergeFunc, but for the contents of a file, which it leaves to mergeContents.
func (s *Store) Merge(tx *node.Tx, ino format.Ino, changes []txn.Change, mergeContents func(Op, *Inode, []txn.Change) error) error {
	o := Op{tx, s, new(opState)}
	in, err := Read(tx, ino)
	if err != nil {
		return err
	}
	last := &changes[len(changes)-1]
	at := last.Time
	// A change that this node had seen came before its own, whatever the clocks say.
	if in.Ctime.After(at) && !in.Ctime.Equal(last.Seen) {
		at = in.Ctime
	}
	if in.Type() == format.Directory {
		for i := range changes {
			in.Nlink += changes[i].Links
		}
		return cmp.Or(Directory{Inode: in, Op: o}.SaveChanged(at), o.state.failure)
	}
	if err := mergeContents(o, in, changes); err != nil {
		return err
	}
	return cmp.Or(o.SaveNewContents(in, at), o.state.failure)
}
