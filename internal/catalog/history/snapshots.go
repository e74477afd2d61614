package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// MaxSnapshotName is the longest name of a snapshot, in bytes.
const MaxSnapshotName = 255

var (
	// ErrNoSnapshot means that no snapshot has some name.
	ErrNoSnapshot = errors.New("there is no snapshot of that name; see scoutctl snapshot ls")
	// ErrSnapshotExists refuses a name that is in use.
	ErrSnapshotExists = errors.New("there is a snapshot of that name already; remove it, or choose another")
)

// CheckSnapshotName refuses a name that could not be typed again as it is printed.
func CheckSnapshotName(name string) error {
	unprintable := strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || r == utf8.RuneError })
	if name == "" || len(name) > MaxSnapshotName || unprintable || strings.TrimSpace(name) != name || name[0] == '-' {
		return fmt.Errorf("a snapshot's name has 1 to %d bytes of printable text, with no dash first and no space at either end", MaxSnapshotName)
	}
	return nil
}

func readSnapshot(r inode.Reader, name string) (format.Snapshot, error) {
	k := format.SnapshotKey(name)
	value, found, err := r.Get(k)
	if err != nil || !found {
		return format.Snapshot{}, cmp.Or(err, ErrNoSnapshot)
	}
	return format.ParseSnapshot(k, value)
}

// ReadSnapshots returns all snapshots, oldest first.
func ReadSnapshots(r inode.Reader) (all []format.Snapshot, err error) {
	first := format.ItemSnapshots.Key()
	err = r.Scan(first, first.EndOfID(), func(k format.Key, value []byte) (bool, error) {
		s, err := format.ParseSnapshot(k, value)
		all = append(all, s)
		return true, err
	})
	slices.SortFunc(all, func(a, b format.Snapshot) int { return cmp.Compare(a.Moment, b.Moment) })
	return all, err
}

// Snapshots returns all snapshots, oldest first.
func (t *Table) Snapshots(ctx context.Context) (all []format.Snapshot, err error) {
	err = t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		all, err = ReadSnapshots(snap)
		return err
	})
	return all, err
}

// OfSnapshot returns the moment of a snapshot.
func (t *Table) OfSnapshot(ctx context.Context, name string) (m Moment, err error) {
	if err := t.store.Features().Require(format.FeatureHistory); err != nil {
		return m, err
	}
	// The barrier ends the operations that began before the snapshot was taken.
	err = t.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		s, err := readSnapshot(snap, name)
		if err != nil {
			return err
		}
		reach, err := ReadReach(snap)
		m = Moment{Seq: s.Moment, Time: s.Made, Snapshot: &s, Doubt: repairDoubt(reach, s.Moment)}
		return err
	})
	return m, err
}

// TakeSnapshot gives the present state of a tree a name, and returns its moment. The snapshot is unfinished, and
// replaces any unfinished one of that name.
func (t *Table) TakeSnapshot(ctx context.Context, name string, root format.Ino, path string) (Moment, error) {
	if err := cmp.Or(t.store.Features().Require(format.FeatureHistory), CheckSnapshotName(name)); err != nil {
		return Moment{}, err
	}
	// After this, the node's next number is above those of all finished operations, even from hosts whose clocks are ahead.
	if err := t.store.Node.ReadAfterBarrier(ctx, func(node.Snapshot) error { return nil }); err != nil {
		return Moment{}, err
	}
	err := t.editSnapshot(ctx, node.Adding, name, func(old *format.Snapshot, now format.Seq) (*format.Snapshot, error) {
		if old != nil && !old.Unfinished {
			return nil, ErrSnapshotExists
		}
		return &format.Snapshot{Name: name, Moment: now, Root: root, Path: path, Made: time.Now(), Unfinished: true}, nil
	})
	if err != nil {
		return Moment{}, err
	}
	return t.OfSnapshot(ctx, name)
}

// FinishSnapshot stores the counts of a snapshot from TakeSnapshot.
func (t *Table) FinishSnapshot(ctx context.Context, s format.Snapshot) error {
	s.Unfinished = false
	return t.editSnapshot(ctx, node.Adding, s.Name, func(old *format.Snapshot, _ format.Seq) (*format.Snapshot, error) {
		if old == nil || old.Moment != s.Moment {
			return nil, errors.New("the snapshot was removed or begun again meanwhile")
		}
		return &s, nil
	})
}

// RemoveSnapshot lets what only a snapshot needs expire. With a moment, it leaves a snapshot that has another.
func (t *Table) RemoveSnapshot(ctx context.Context, name string, moment format.Seq) error {
	return t.editSnapshot(ctx, node.Removing, name, func(old *format.Snapshot, _ format.Seq) (*format.Snapshot, error) {
		if old == nil || moment != 0 && old.Moment != moment {
			return nil, ErrNoSnapshot
		}
		return nil, nil
	})
}

// editSnapshot replaces a snapshot durably; nil stands for none.
func (t *Table) editSnapshot(ctx context.Context, kind node.Kind, name string, edit func(old *format.Snapshot, now format.Seq) (*format.Snapshot, error)) error {
	return t.store.Do(ctx, kind, func(o inode.Op) error {
		key := format.SnapshotKey(name)
		if err := o.Lock(key, lock.Write); err != nil {
			return err
		}
		var old *format.Snapshot
		switch s, err := readSnapshot(o.Tx, name); {
		case err == nil:
			old = &s
		case !errors.Is(err, ErrNoSnapshot):
			return err
		}
		root, err := o.Load(format.RootIno, lock.Write)
		if err != nil {
			return err
		}
		now, err := o.Seq()
		if err != nil {
			return err
		}
		next, err := edit(old, now)
		if err != nil {
			return err
		}
		if next == nil {
			o.Delete(key)
		} else {
			o.Put(key, next.Encode())
		}
		// The metadata backup stores the snapshots whenever it meets the root in the index of changes.
		if err := o.SaveChanged(root, root.Ctime); err != nil {
			return err
		}
		return o.Checkpoint()
	})
}
