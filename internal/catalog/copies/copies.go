// Package copies records which entries of which objects hold each version of each file.
//
// A copy is a chain of parts, stored under the file's inode. Each part has a reference under
// its object, written in the same operation. An object with a reference is never deleted.
package copies

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Table records which entries of which objects hold each version of each file.
type Table struct {
	store   *inode.Store
	objects *objects.Table
}

// New returns the table of a volume.
func New(store *inode.Store, objects *objects.Table) *Table { return &Table{store, objects} }

// StepParts is how many parts one operation handles. It is small because each
// part may be in another object, whose lock comes out of order.
const StepParts = 16

// ErrNoCopy means that a file's current contents are not in the archive.
var ErrNoCopy = errors.New("no archive copy of the current contents; run scoutctl archive first")

// ErrOvertaken means that a copy has gained a part since its Progress was read.
var ErrOvertaken = errors.New("another agent is copying the file")

// A Copy is all of a file's contents, in one repo.
type Copy struct {
	Repo string
}

// OutsideCopy stands for the copy of an outside agent. No repo can have its name.
var OutsideCopy = Copy{Repo: "(outside)"}

// Of returns the whole copies that hold a file's current contents, with OutsideCopy
// if it is the one relied on. Those of a cut file are its base's. Other types of inode have none.
func (c *Table) Of(ctx context.Context, ino format.Ino) (copies []Copy, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err != nil {
			return err
		}
		if in.HasTruncation() {
			copies, err = baseCopies(o.Tx, in)
		} else {
			copies, err = WholeCopies(o.Tx, in)
		}
		if in.ReliesOnOutside() {
			copies = append(copies, OutsideCopy)
		}
		return err
	})
	return copies, err
}

func baseCopies(r inode.Reader, in *inode.Inode) (copies []Copy, err error) {
	whole, err := objectLists(r, in.Source())
	for _, c := range whole {
		copies = append(copies, Copy{Repo: c.Repo})
	}
	return copies, err
}

// VersionSpan returns the first and the last key that a part can have, for a range of a file's versions.
func VersionSpan(ino format.Ino, from, to format.DataVersion) (lo, hi format.Key) {
	return ino.Key(format.TypeCopy, uint64(from), 0), ino.Key(format.TypeCopy, uint64(to), math.MaxUint64)
}

// ScanParts passes the parts from one key to another until fn returns false.
func ScanParts(r inode.Reader, lo, hi format.Key, fn func(format.Part) bool) error {
	return r.Scan(lo, hi, func(k format.Key, value []byte) (bool, error) {
		p, err := format.ParsePart(k, value)
		return err == nil && fn(p), err
	})
}

func scanVersion(r inode.Reader, ino format.Ino, version format.DataVersion, fn func(format.Part)) error {
	lo, hi := VersionSpan(ino, version, version)
	return ScanParts(r, lo, hi, func(p format.Part) bool {
		fn(p)
		return true
	})
}

// PartsFrom passes the parts of a copy that end after an offset.
func PartsFrom(r inode.Reader, of format.Label, slot uint16, offset uint64, fn func(format.Part) bool) error {
	return ScanParts(r, format.PartKey(of.Ino, of.Version, slot, offset+1),
		format.PartKey(of.Ino, of.Version, slot, format.MaxFileSize), fn)
}

// FirstParts returns the first part of each copy of some contents, by slot.
func FirstParts(r inode.Reader, of format.Label) (firsts []format.Part, err error) {
	end := format.PartKey(of.Ino, of.Version, format.MaxSlots-1, format.MaxFileSize)
	for slot := uint16(0); slot < format.MaxSlots; slot = firsts[len(firsts)-1].Slot + 1 {
		found := false
		err := ScanParts(r, format.PartKey(of.Ino, of.Version, slot, 0), end, func(p format.Part) bool {
			firsts, found = append(firsts, p), true
			return false
		})
		if err != nil || !found {
			return firsts, err
		}
	}
	return firsts, nil
}

// WholeCopies returns the copies that have all the parts of a file's current version.
func WholeCopies(r inode.Reader, in *inode.Inode) (copies []Copy, err error) {
	firsts, err := FirstParts(r, in.Label())
	for _, p := range firsts {
		whole := p.Last
		if !whole && err == nil {
			_, whole, err = r.Get(format.PartKey(in.Ino, in.DataVersion, p.Slot, in.Size))
		}
		if whole {
			copies = append(copies, Copy{Repo: p.Repo})
		}
	}
	return copies, err
}

// findCopy returns the first part of a repo's copy. If there is none, it gives only a free slot.
func findCopy(r inode.Reader, in *inode.Inode, repo string) (first format.Part, found bool, err error) {
	firsts, err := FirstParts(r, in.Label())
	for _, p := range firsts {
		if p.Repo == repo {
			return p, true, err
		}
		first.Slot = p.Slot + 1
	}
	return first, false, err
}

// Progress is how far a repo's copy of a file has come.
type Progress struct {
	// Offset is where the next part must start, unless the copy is Whole. SumState is as of there.
	Offset   uint64
	Whole    bool
	SumState digest.State
	// Sums is what the contents are known to have.
	Sums digest.Sums
}

// Progress returns how far a repo's copy of a file has come.
func (c *Table) Progress(ctx context.Context, ino format.Ino, version format.DataVersion, repo string) (Progress, error) {
	var last format.Part
	var known format.Fixity
	err := c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadVersion(ino, version, lock.Read)
		if err != nil {
			return err
		}
		known, err = FixityOf(o.Tx, in)
		if err != nil {
			return err
		}
		first, found, err := findCopy(o.Tx, in, repo)
		last = first
		if err != nil || !found || first.Last {
			return err
		}
		return PartsFrom(o.Tx, in.Label(), first.Slot, first.End, func(p format.Part) bool {
			last = p
			return true
		})
	})
	return Progress{Offset: last.End, Whole: last.Last, SumState: last.SumState, Sums: known.Sums}, err
}

// Parts returns the parts, of all copies, that overlap a range of a file.
func (c *Table) Parts(ctx context.Context, ino format.Ino, version format.DataVersion, within format.Run) (parts []format.Part, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadVersion(ino, version, lock.Read)
		if err != nil {
			return err
		}
		parts, err = partsWithin(o.Tx, in.Label(), within)
		return err
	})
	return parts, err
}

func partsWithin(r inode.Reader, of format.Label, within format.Run) (parts []format.Part, err error) {
	firsts, err := FirstParts(r, of)
	for _, first := range firsts {
		if within.End() <= first.End {
			parts = append(parts, first)
		} else if err == nil {
			err = PartsFrom(r, of, first.Slot, within.Offset, func(p format.Part) bool {
				parts = append(parts, p)
				return p.End < within.End()
			})
		}
	}
	return parts, err
}

// AddPart extends a copy of a file with an entry of an object that this node
// has stored. It fails with ErrVersionMoved if the file has changed, with
// ESTALE if it has no name, and with ErrSumDiffers if the part has the sums of other contents.
func (c *Table) AddPart(ctx context.Context, ino format.Ino, p format.Part) error {
	return c.store.Do(ctx, node.Adding, func(o inode.Op) error {
		obj, err := objects.LoadOwn(o, p.Object)
		if err != nil {
			return err
		}
		in, err := o.LoadVersion(ino, p.Version, lock.Write)
		if err != nil {
			return err
		}
		if in.Nlink == 0 {
			return syscall.ESTALE // the agent may have passed its deletion, and would never retire this
		}
		_, taken, err := o.Get(p.Object.RefKey(p.Entry, ino))
		if err != nil {
			return err
		}
		if taken || !p.Valid() || p.Repo != obj.Repo || len(obj.Placement) == 0 || p.End > in.Size || p.Last != (p.End == in.Size) {
			return fmt.Errorf("entry %d of object %s is no part of inode %d: %w", p.Entry, p.Object, ino, syscall.EINVAL)
		}
		p.Slot, err = slotFor(o, in, &p)
		if err != nil {
			return err
		}
		if err := requireSameSums(o.Tx, in, p.Sums); err != nil {
			return err
		}
		return PutPart(o, ino, &p)
	})
}

// PutPart stores a part with its reference. The inode and the object are locked, but it may need more locks.
func PutPart(o inode.Op, ino format.Ino, p *format.Part) error {
	o.Put(p.Key(ino), p.Encode())
	return objects.AddRef(o, p.Object, p.Ref(ino))
}

// slotFor checks that a part starts where its copy ends. That keeps two agents
// from leaving a gap or an overlap between them.
func slotFor(o inode.Op, in *inode.Inode, p *format.Part) (uint16, error) {
	first, found, err := findCopy(o.Tx, in, p.Repo)
	if err != nil {
		return 0, err
	}
	fits := !found && p.Start == 0 && first.Slot < format.MaxSlots
	if found && p.Start > 0 {
		err = PartsFrom(o.Tx, in.Label(), first.Slot, p.Start-1, func(last format.Part) bool {
			fits = last.End == p.Start
			return fits
		})
	}
	if err == nil && !fits {
		err = ErrOvertaken
	}
	return first.Slot, err
}

// Seal makes a version the file's ArchivedVersion, if each of the repos has a
// whole copy of it, and retires the copies that this supersedes. A cut file then
// stops relying on its base, so the caller must have confirmed its new copies.
func (c *Table) Seal(ctx context.Context, ino format.Ino, version format.DataVersion, repos []string) error {
	superseded := false
	var at uint64
	err := c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.LoadVersion(ino, version, lock.Write)
		if err != nil {
			return err
		}
		if in.Nlink == 0 {
			return syscall.ESTALE // it has missed the trash
		}
		copies, err := WholeCopies(o.Tx, in)
		if err != nil {
			return err
		}
		if len(repos) == 0 || slices.ContainsFunc(repos, func(r string) bool { return !slices.Contains(copies, Copy{Repo: r}) }) {
			return ErrNoCopy
		}
		if in.HasTruncation() {
			if err := sealCut(o, in, &at); err != nil {
				return err
			}
		} else if in.ArchivedVersion != version {
			in.ArchivedVersion = version
			if err := o.AddReleasable(in); err != nil {
				return err
			}
			o.Save(in)
		}
		old, err := UnneededParts(o.Tx, ino, in, 1)
		superseded = len(old) > 0
		return err
	})
	if err != nil || !superseded {
		return err
	}
	return c.Retire(ctx, ino)
}

// sealCut goes in steps from a block on. The last moves the file from its base's copies to its own.
func sealCut(o inode.Op, in *inode.Inode, at *uint64) error {
	if err := filedata.FinishPending(o, in); err != nil {
		return err
	}
	if err := filedata.RetargetOffline(o, in, at); err != nil {
		return err
	}
	if err := o.EndCut(in); err != nil {
		return err
	}
	in.ArchivedVersion = in.DataVersion
	if err := o.AddReleasable(in); err != nil {
		return err
	}
	return o.SaveChanged(in, in.Ctime) // indexed, so that the metadata backup loses the cut too
}

// PartsOfVersion is Parts for any version that has copies, be it in the trash.
func (c *Table) PartsOfVersion(ctx context.Context, ino format.Ino, version format.DataVersion, within format.Run) (parts []format.Part, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		parts = nil
		if err := o.Lock(inode.Key(ino), lock.Read); err != nil {
			return err
		}
		return scanVersion(o.Tx, ino, version, func(p format.Part) {
			if p.Start < within.End() && within.Offset < p.End {
				parts = append(parts, p)
			}
		})
	})
	return parts, err
}

// ObjectsOf returns the objects of all the parts that a version has, with repeats.
func (c *Table) ObjectsOf(ctx context.Context, version format.Label) (ids []format.ObjectID, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		ids = nil
		return scanVersion(o.Tx, version.Ino, version.Version, func(p format.Part) { ids = append(ids, p.Object) })
	})
	return ids, err
}
