package posix

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// ErrOvertaken means that a copy has gained a part since its Progress was read.
var ErrOvertaken = errors.New("another agent is copying the file")

// A Copy is all of a file's contents, in one repo.
type Copy struct {
	Repo string
}

// OutsideCopy stands for the copy of an outside agent. No repo can have its name.
var OutsideCopy = Copy{Repo: "(outside)"}

// Copies returns the whole copies that hold a file's current contents, with OutsideCopy
// if it is the one relied on. Those of a cut file are its base's. Other types of inode have none.
func (fs *FS) Copies(ctx context.Context, ino Ino) (copies []Copy, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.load(ino, lock.Read)
		if err != nil {
			return err
		}
		if in.IsCut() {
			copies, err = baseCopies(o.Tx, in)
		} else {
			copies, err = wholeCopies(o.Tx, in)
		}
		if in.ReliesOnOutside() {
			copies = append(copies, OutsideCopy)
		}
		return err
	})
	return copies, err
}

func baseCopies(r reader, in *inode) (copies []Copy, err error) {
	whole, err := copyObjects(r, in.source())
	for _, c := range whole {
		copies = append(copies, Copy{Repo: c.Repo})
	}
	return copies, err
}

func versionSpan(ino Ino, from, to format.DataVersion) (lo, hi format.Key) {
	return ino.Key(format.TypeCopy, uint64(from), 0), ino.Key(format.TypeCopy, uint64(to), math.MaxUint64)
}

// scanParts passes the parts from one key to another until fn returns false.
func scanParts(r reader, lo, hi format.Key, fn func(format.Part) bool) error {
	return r.Scan(lo, hi, func(k format.Key, value []byte) (bool, error) {
		p, err := format.ParsePart(k, value)
		return err == nil && fn(p), err
	})
}

func scanVersion(r reader, ino Ino, version format.DataVersion, fn func(format.Part)) error {
	lo, hi := versionSpan(ino, version, version)
	return scanParts(r, lo, hi, func(p format.Part) bool {
		fn(p)
		return true
	})
}

// partsFrom passes the parts of a copy that end after an offset.
func partsFrom(r reader, of format.Label, slot uint16, offset uint64, fn func(format.Part) bool) error {
	return scanParts(r, format.PartKey(of.Ino, of.Version, slot, offset+1),
		format.PartKey(of.Ino, of.Version, slot, format.MaxFileSize), fn)
}

// firstParts returns the first part of each copy of some contents, by slot.
func firstParts(r reader, of format.Label) (firsts []format.Part, err error) {
	end := format.PartKey(of.Ino, of.Version, format.MaxSlots-1, format.MaxFileSize)
	for slot := uint16(0); slot < format.MaxSlots; slot = firsts[len(firsts)-1].Slot + 1 {
		found := false
		err := scanParts(r, format.PartKey(of.Ino, of.Version, slot, 0), end, func(p format.Part) bool {
			firsts, found = append(firsts, p), true
			return false
		})
		if err != nil || !found {
			return firsts, err
		}
	}
	return firsts, nil
}

func wholeCopies(r reader, in *inode) (copies []Copy, err error) {
	firsts, err := firstParts(r, in.label())
	for _, p := range firsts {
		whole := p.Last
		if !whole && err == nil {
			_, whole, err = r.Get(format.PartKey(in.ino, in.DataVersion, p.Slot, in.Size))
		}
		if whole {
			copies = append(copies, Copy{Repo: p.Repo})
		}
	}
	return copies, err
}

// findCopy returns the first part of a repo's copy. If there is none, it gives only a free slot.
func findCopy(r reader, in *inode, repo string) (first format.Part, found bool, err error) {
	firsts, err := firstParts(r, in.label())
	for _, p := range firsts {
		if p.Repo == repo {
			return p, true, err
		}
		first.Slot = p.Slot + 1
	}
	return first, false, err
}

// current locks a file whose contents must still be a version.
func (o op) current(ino Ino, version format.DataVersion, m lock.Mode) (*inode, error) {
	in, err := o.loadFile(ino, m)
	if err == nil && in.DataVersion != version {
		err = ErrVersionMoved
	}
	return in, err
}

// Progress returns where the next part of a repo's copy of a file must start, or that none is needed.
func (c *Catalog) Progress(ctx context.Context, ino Ino, version format.DataVersion, repo string) (offset uint64, whole bool, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.current(ino, version, lock.Read)
		if err != nil {
			return err
		}
		first, found, err := findCopy(o.Tx, in, repo)
		if offset, whole = first.End, first.Last; err != nil || !found || whole {
			return err
		}
		return partsFrom(o.Tx, in.label(), first.Slot, offset, func(p format.Part) bool {
			offset, whole = p.End, p.Last
			return true
		})
	})
	return offset, whole, err
}

// Parts returns the parts, of all copies, that overlap a range of a file.
func (c *Catalog) Parts(ctx context.Context, ino Ino, version format.DataVersion, within format.Run) (parts []format.Part, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.current(ino, version, lock.Read)
		if err != nil {
			return err
		}
		parts, err = partsWithin(o.Tx, in.label(), within)
		return err
	})
	return parts, err
}

func partsWithin(r reader, of format.Label, within format.Run) (parts []format.Part, err error) {
	firsts, err := firstParts(r, of)
	for _, first := range firsts {
		if within.End() <= first.End {
			parts = append(parts, first)
		} else if err == nil {
			err = partsFrom(r, of, first.Slot, within.Offset, func(p format.Part) bool {
				parts = append(parts, p)
				return p.End < within.End()
			})
		}
	}
	return parts, err
}

// AddPart extends a copy of a file with an entry of an object that this node
// has stored. It fails with ErrVersionMoved if the file has changed, and with
// ESTALE if it has no name.
func (c *Catalog) AddPart(ctx context.Context, ino Ino, p format.Part) error {
	return c.fs.do(ctx, node.Adding, func(o op) error {
		obj, err := o.ownObject(p.Object)
		if err != nil {
			return err
		}
		in, err := o.current(ino, p.Version, lock.Write)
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
		p.Slot, err = o.slotFor(in, &p)
		if err != nil {
			return err
		}
		o.putPart(ino, &p)
		return nil
	})
}

// putPart stores a part with its reference.
func (o op) putPart(ino Ino, p *format.Part) {
	ref := p.Ref(ino)
	o.Put(p.Key(ino), p.Encode())
	o.Put(p.Object.RefKey(p.Entry, ino), ref.Encode())
}

// slotFor checks that a part starts where its copy ends. That keeps two agents
// from leaving a gap or an overlap between them.
func (o op) slotFor(in *inode, p *format.Part) (uint16, error) {
	first, found, err := findCopy(o.Tx, in, p.Repo)
	if err != nil {
		return 0, err
	}
	fits := !found && p.Start == 0 && first.Slot < format.MaxSlots
	if found && p.Start > 0 {
		err = partsFrom(o.Tx, in.label(), first.Slot, p.Start-1, func(last format.Part) bool {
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
func (c *Catalog) Seal(ctx context.Context, ino Ino, version format.DataVersion, repos []string) error {
	superseded := false
	var at uint64
	err := c.fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.current(ino, version, lock.Write)
		if err != nil {
			return err
		}
		if in.Nlink == 0 {
			return syscall.ESTALE // it has missed the trash
		}
		copies, err := wholeCopies(o.Tx, in)
		if err != nil {
			return err
		}
		if len(repos) == 0 || slices.ContainsFunc(repos, func(r string) bool { return !slices.Contains(copies, Copy{Repo: r}) }) {
			return ErrNoCopy
		}
		if in.IsCut() {
			if err := o.sealCut(in, &at); err != nil {
				return err
			}
		} else if in.ArchivedVersion != version {
			in.ArchivedVersion = version
			if err := o.arrive(in); err != nil {
				return err
			}
			o.store(in)
		}
		old, err := needless(o.Tx, ino, in, 1)
		superseded = len(old) > 0
		return err
	})
	if err != nil || !superseded {
		return err
	}
	return c.Retire(ctx, ino)
}

// sealCut goes in steps from a block on. The last moves the file from its base's copies to its own.
func (o op) sealCut(in *inode, at *uint64) error {
	if err := o.finishPending(in); err != nil {
		return err
	}
	if err := o.nameCurrent(in, at); err != nil {
		return err
	}
	if err := o.endCut(in); err != nil {
		return err
	}
	in.ArchivedVersion = in.DataVersion
	if err := o.arrive(in); err != nil {
		return err
	}
	return o.changed(in, in.Ctime) // indexed, so that the stored namespace loses the cut too
}
