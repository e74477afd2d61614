package residency

import (
	"context"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A Resident is what the agent needs to know to release a file. It comes from a
// commit, so looking disturbs no reader.
type Resident struct {
	Ino format.Ino
	// Entry is the key in ZoneReleaseOrder that led here, if one did. ClassHasMore says that more follow in its class.
	Entry        format.Key
	ClassHasMore bool
	Heat         format.Heat
	// Gone is set if the file has no name. ReleasableSeq is 0 if it cannot be released.
	Gone          bool
	ReleasableSeq format.Seq
	Version       format.DataVersion
	// Source is the version whose copies must be confirmed first.
	Source format.DataVersion
	Bytes  uint64 // on the device
}

// Coolest returns the first files of each class, and after a key, the first of those that are only listed as releasable.
func (c *Table) Coolest(ctx context.Context, after format.Key, perClass int) (found []Resident, err error) {
	err = c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		found = nil
		for from := (format.Key{Zone: format.ZoneReleaseOrder}); from.ID <= format.ClassReleasable; from.ID++ {
			keys, err := inode.FirstKeys(snap, from, from.EndOfZone(), 1)
			if err != nil || len(keys) == 0 {
				return err
			}
			first := keys[0]
			from.ID = first.ID
			if first.ID == format.ClassReleasable && first.Less(after.Next()) {
				first = after.Next()
			}
			keys, err = inode.FirstKeys(snap, first, first.EndOfID(), perClass)
			if err != nil {
				return err
			}
			for i, k := range keys {
				r, err := readResident(snap, format.Ino(k.B))
				if err != nil {
					return err
				}
				r.Entry, r.ClassHasMore = k, i == perClass-1
				found = append(found, r)
			}
		}
		return nil
	})
	return found, err
}

// Residents describes some files.
func (c *Table) Residents(ctx context.Context, inos []format.Ino) (found []Resident, err error) {
	err = c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) (err error) {
		found = make([]Resident, len(inos))
		for i := 0; i < len(inos) && err == nil; i++ {
			found[i], err = readResident(snap, inos[i])
		}
		return err
	})
	return found, err
}

// readResident takes a damaged inode for one that cannot be released, so that it stops no other.
func readResident(snap node.Snapshot, ino format.Ino) (r Resident, err error) {
	r.Ino = ino
	in, err := inode.Read(snap, ino)
	r.Gone = errors.Is(err, syscall.ESTALE) || err == nil && in.Nlink == 0
	if r.Gone {
		return r, nil
	}
	var value []byte
	if err == nil {
		value, _, err = snap.Get(format.HeatKey(ino))
	}
	if err == nil {
		r.Heat, err = format.ParseHeat(value)
	}
	if err == nil {
		r.ReleasableSeq, r.Version, r.Bytes = in.ReleasableSeq, in.DataVersion, in.OnlineBlocks*blockdev.BlockSize
		r.Source = in.SourceVersion()
	} else if errors.Is(err, lsm.ErrDamaged) || errors.Is(err, format.ErrMalformed) {
		err = nil
	}
	return r, err
}

// SetHeat replaces what is stored of a file's heat, and the entry that led to it,
// unless that only lists it as releasable.
// It takes no lock on the file, so one node at a time should call it.
func (c *Table) SetHeat(ctx context.Context, r *Resident, heat format.Heat) error {
	return c.setHeat(ctx, node.Removing, r, heat)
}

// AddHeat is SetHeat for what a release can do without. It leaves the metadata reserve alone, and gives ENOSPC.
func (c *Table) AddHeat(ctx context.Context, r *Resident, heat format.Heat) error {
	return c.setHeat(ctx, node.Adding, r, heat)
}

func (c *Table) setHeat(ctx context.Context, kind node.Kind, r *Resident, heat format.Heat) error {
	return c.store.Do(ctx, kind, func(o inode.Op) error {
		if _, err := o.Seq(); err != nil {
			return err
		}
		if r.Entry.Zone == format.ZoneReleaseOrder && r.Entry.ID != format.ClassReleasable {
			o.Delete(r.Entry)
		}
		if old := format.RankKey(r.Heat.Rank, r.Ino); !r.Heat.Rank.At.IsZero() && old != r.Entry {
			o.Delete(old)
		}
		if r.Gone || r.Heat != (format.Heat{}) {
			o.Delete(format.HeatKey(r.Ino))
		}
		if r.Gone || heat == (format.Heat{}) {
			return nil
		}
		o.Put(format.HeatKey(r.Ino), heat.Encode())
		if !heat.Rank.At.IsZero() {
			o.Put(format.RankKey(heat.Rank, r.Ino), nil)
		}
		return nil
	})
}

// ReleaseResident is Release for a file as it was described. It fails with
// ErrVersionMoved if that has since been staged, unless told to go on anyway.
func (c *Table) ReleaseResident(ctx context.Context, r *Resident, anyway bool) error {
	if anyway {
		return c.release(ctx, r.Ino, r.Version, 0)
	}
	return c.release(ctx, r.Ino, r.Version, r.ReleasableSeq)
}
