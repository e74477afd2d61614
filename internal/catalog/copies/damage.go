package copies

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Damage says what the recorded damage to objects, and to blocks on the device, means for a file. It is empty if there is none.
type Damage string

// The kinds of damage, from least to worst. Scripts rely on the words.
const (
	// DamageDegraded means that a copy is degraded or lost, but the archive is not known to have lost any byte.
	DamageDegraded Damage = "degraded"
	// DamageCopiesLost means that some bytes are in no copy that can be read, but are on the device.
	DamageCopiesLost Damage = "copies_lost"
	// DamageDataLost means that some bytes are neither in a copy that can be read nor on the device.
	DamageDataLost Damage = "data_lost"
)

// An Assessment is the condition of the whole copies that hold a file's contents, by the catalogue's records.
type Assessment struct {
	Version format.DataVersion
	// Readable and Lost divide the repos that have a copy. Degraded is some of Readable.
	Readable, Degraded, Lost []string
	Damage                   Damage
}

// Assess describes files as of the last commit, and so takes no lock. One that has gone has no copies.
func (c *Table) Assess(ctx context.Context, inos []format.Ino) (found []Assessment, err error) {
	err = c.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		found = make([]Assessment, len(inos))
		a := NewAssessor(snap)
		for i, ino := range inos {
			in, err := inode.Read(snap, ino)
			if err == nil {
				found[i], err = a.Assess(in)
			}
			if err != nil && !errors.Is(err, syscall.ESTALE) {
				return err
			}
		}
		return nil
	})
	return found, err
}

// An Assessor reads each object's record once, since neighbouring files share packs.
type Assessor struct {
	snap    node.Snapshot
	objects map[format.ObjectID]objectDamage
}

type objectDamage struct {
	degraded, lost bool
}

// NewAssessor returns an Assessor for the files of one snapshot.
func NewAssessor(snap node.Snapshot) *Assessor {
	return &Assessor{snap: snap, objects: map[format.ObjectID]objectDamage{}}
}

func (a *Assessor) object(id format.ObjectID) (objectDamage, error) {
	if d, known := a.objects[id]; known {
		return d, nil
	}
	value, found, err := a.snap.Get(id.Key())
	if err != nil || !found {
		return objectDamage{lost: true}, err // without its record, nothing can find the object
	}
	obj, err := format.ParseObject(id.Key(), value)
	a.objects[id] = objectDamage{degraded: obj.Degraded, lost: obj.Lost}
	return a.objects[id], err
}

// Assess describes the copies of one file.
func (a *Assessor) Assess(in *inode.Inode) (Assessment, error) {
	out := Assessment{Version: in.DataVersion}
	var parts, readable []format.Part
	if err := scanVersion(a.snap, in.Ino, in.SourceVersion(), func(p format.Part) { parts = append(parts, p) }); err != nil {
		return out, err
	}
	var worst objectDamage // of the copy that is being read
	for _, p := range parts {
		d, err := a.object(p.Object)
		if err != nil {
			return out, err
		}
		if p.Start == 0 {
			worst = objectDamage{}
		}
		worst = objectDamage{degraded: worst.degraded || d.degraded, lost: worst.lost || d.lost}
		if !d.lost {
			readable = append(readable, p)
		}
		if p.Last {
			out.addCopy(p.Repo, worst)
		}
	}
	if in.ReliesOnOutside() {
		out.Readable = append(out.Readable, OutsideCopy.Repo)
	}
	slices.Sort(out.Degraded)
	slices.Sort(out.Lost)
	hasCopy := len(out.Readable) > 0 || in.OutsideVersion == in.SourceVersion()
	var err error
	switch {
	case !hasCopy && len(out.Lost) > 0:
		out.Damage, err = a.classifyLoss(in, readable)
	case !hasCopy && in.BadBlocks > 0:
		out.Damage = DamageDataLost
	case len(out.Lost)+len(out.Degraded) > 0:
		out.Damage = DamageDegraded
	}
	return out, err
}

// HasLostAny reports whether any of the first bytes of a version, be it in the trash, are only in objects that are lost.
func (a *Assessor) HasLostAny(version format.Label, length uint64) (bool, error) {
	var parts []format.Part
	if err := scanVersion(a.snap, version.Ino, version.Version, func(p format.Part) { parts = append(parts, p) }); err != nil {
		return false, err
	}
	slices.SortFunc(parts, func(p, q format.Part) int { return cmp.Compare(p.Start, q.Start) })
	var readable uint64
	for _, p := range parts {
		if p.Start > readable || readable >= length {
			break
		}
		d, err := a.object(p.Object)
		if err != nil {
			return false, err
		}
		if !d.lost {
			readable = max(readable, p.End)
		}
	}
	return readable < length, nil
}

func (out *Assessment) addCopy(repo string, d objectDamage) {
	if d.lost {
		out.Lost = append(out.Lost, repo)
		return
	}
	out.Readable = append(out.Readable, repo)
	if d.degraded {
		out.Degraded = append(out.Degraded, repo)
	}
}

// classifyLoss is for a file whose every copy has a lost part. The stager takes each
// range from any repo that has it, so only what all of them lack is missing.
func (a *Assessor) classifyLoss(in *inode.Inode, readable []format.Part) (Damage, error) {
	cut, err := inode.ReadCut(a.snap, in)
	if err != nil {
		return "", err
	}
	missing := uncovered(slices.DeleteFunc(readable, func(p format.Part) bool { return p.Start >= cut.Length }), cut.Length)
	if len(missing) == 0 && in.Size > 0 {
		return DamageDegraded, nil
	}
	damage, first := DamageCopiesLost, in.Ino.Key(format.TypeExtent, 0, 0)
	err = a.snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseExtent(k, value)
		overlaps := func(r format.Run) bool {
			return r.Offset < e.End()*blockdev.BlockSize && e.Start*blockdev.BlockSize < r.End()
		}
		if (e.State == format.Offline || e.Condition == format.Bad) && slices.ContainsFunc(missing, overlaps) {
			damage = DamageDataLost
		}
		return damage != DamageDataLost, err
	})
	return damage, err
}

// uncovered returns the ranges of a file that lie in none of some parts.
func uncovered(parts []format.Part, size uint64) (gaps []format.Run) {
	slices.SortFunc(parts, func(a, b format.Part) int { return cmp.Compare(a.Start, b.Start) })
	var at uint64
	for _, p := range append(parts, format.Part{Start: size, End: size}) {
		if p.Start > at {
			gaps = append(gaps, format.Run{Offset: at, Length: p.Start - at})
		}
		at = max(at, p.End)
	}
	return gaps
}
