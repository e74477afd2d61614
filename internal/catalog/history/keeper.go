package history

import (
	"cmp"
	"sort"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxRemembered bounds what a Keeper remembers of directories.
const maxRemembered = 1 << 18

// A Keeper decides which of the items that are due to expire must stay for a snapshot.
//
// A snapshot needs, of each inode in its tree, the first state and the first item of each xattr after its
// moment. It also needs each name that a directory of its tree has lost since, if that name or the mtime
// that came before it was there at the moment. Whether an inode was in the tree follows from the names that it and its
// directories had. Those items are among the ones kept, so for an inode outside the tree the way up may end early, which gives the same answer.
type Keeper struct {
	snap      node.Snapshot
	snapshots []format.Snapshot // oldest first
	// tenures has the names of the inodes met lately, and inTree the answers for directories.
	tenures map[format.Ino][]Tenure
	inTree  map[membership]bool
}

type membership struct {
	ino      format.Ino
	snapshot int
}

// NewKeeper returns a Keeper for the snapshots of one commit. That must be from after a barrier, or a
// snapshot that is not yet committed could need an item that is. It then serves for the items of up to its LastSeq.
func NewKeeper(snap node.Snapshot) (k *Keeper, err error) {
	k = &Keeper{snap: snap, tenures: map[format.Ino][]Tenure{}, inTree: map[membership]bool{}}
	k.snapshots, err = ReadSnapshots(snap)
	return k, err
}

// Use has the Keeper read a later commit from now on.
func (k *Keeper) Use(snap node.Snapshot) { k.snap = snap }

// NeedsContents reports whether a version of a file was its contents at a moment from oldest on, or in a snapshot.
func (k *Keeper) NeedsContents(contents format.Label, oldest format.Seq) (needed bool, err error) {
	from := oldest - min(oldest, 1)
	if len(k.snapshots) > 0 {
		from = min(from, k.snapshots[0].Moment)
	}
	var previous format.Seq
	var failure error
	err = scanStates(k.snap, contents.Ino, from, func(s *format.PastState) bool {
		if s.DataVersion == contents.Version || s.Base() == contents.Version {
			needed = s.Until >= oldest
			if !needed {
				// Before DataSeq the file had other contents, which left no record.
				needed, failure = k.anyHolds(s.Ino, max(previous, s.DataSeq), s.Until)
			}
		}
		previous = s.Until
		return !needed && failure == nil
	})
	return needed, cmp.Or(err, failure)
}

// needsState takes the Until of the inode's state before, or 0.
func (k *Keeper) needsState(s *format.PastState, previous format.Seq) (bool, error) {
	needed, err := k.anyHolds(s.Ino, previous, s.Until)
	if needed || err != nil || s.Lost.Dir == 0 {
		return needed, err
	}
	return k.anyHolds(s.Lost.Dir, s.Lost.Added.DirSeq, s.Until)
}

// anyHolds reports whether an inode was in the tree of any snapshot that was taken from one moment up to another.
func (k *Keeper) anyHolds(ino format.Ino, from, until format.Seq) (bool, error) {
	first := sort.Search(len(k.snapshots), func(i int) bool { return k.snapshots[i].Moment >= from })
	for i := first; i < len(k.snapshots) && k.snapshots[i].Moment < until; i++ {
		if held, err := k.holds(membership{ino, i}); held || err != nil {
			return held, err
		}
	}
	return false, nil
}

// holds reports whether an inode was in the tree of one snapshot.
func (k *Keeper) holds(m membership) (held bool, err error) {
	s := &k.snapshots[m.snapshot]
	if m.ino == s.Root {
		return true, nil
	}
	if held, known := k.inTree[m]; known {
		return held, nil
	}
	tenures, err := k.tenuresOf(m.ino)
	if err != nil {
		return false, err
	}
	if len(k.inTree) >= maxRemembered {
		clear(k.inTree)
	}
	k.inTree[m] = false // ends a loop, which only damage could make
	for _, t := range tenures {
		if t.Covers(s.Moment) && !held && err == nil {
			held, err = k.holds(membership{t.Dir, m.snapshot})
		}
	}
	k.inTree[m] = held
	if err != nil {
		delete(k.inTree, m)
	}
	return held, err
}

func (k *Keeper) tenuresOf(ino format.Ino) ([]Tenure, error) {
	if tenures, known := k.tenures[ino]; known {
		return tenures, nil
	}
	tenures, err := readTenures(k.snap, ino, k.snapshots[0].Moment)
	if err != nil {
		return nil, err
	}
	if len(k.tenures) >= maxRemembered {
		clear(k.tenures)
	}
	k.tenures[ino] = tenures
	return tenures, nil
}
