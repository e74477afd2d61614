package history

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// BurstGap is the pause that ends a burst of deletions.
const BurstGap = 10 * time.Second

// ErrNoDeletions means that the history knows of nothing that was deleted in or with a directory.
var ErrNoDeletions = errors.New("the history has no deletions there")

// A Burst is the last run of deletions in a directory's tree.
type Burst struct {
	// Before is the moment just before its first.
	Before Moment
	// Way is the directories from below the root down to that one. They may have been deleted.
	Way []format.Ino
	// Younger counts the names that it deleted but that were made after that moment.
	Younger uint64
}

// A deletion is a name that was unlinked.
type deletion struct {
	since, until format.Seq
	// copied is when the file got the name or its last contents, if those had a copy.
	copied format.Seq
}

// LastBurst finds the last burst in the directory that has a path, or in those that had it until they were
// deleted. It counts the deletions of the inodes that count accepts.
func (t *Table) LastBurst(ctx context.Context, names []string, counts func(*format.PastState) bool) (b Burst, err error) {
	if !t.store.KeepsHistory() {
		return b, ErrNoDeletions
	}
	s := &burstSearch{ctx: ctx, table: t, counts: counts}
	var tops []incarnation
	err = t.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) (err error) {
		s.after, err = oldestMoment(snap)
		if err == nil {
			tops, err = View{snap: snap, store: t.store, at: s.after}.incarnations(names)
		}
		return err
	})
	if err != nil {
		return b, err
	}
	var last []deletion
	for _, top := range tops {
		found, err := s.deletionsIn(top)
		if err != nil {
			return b, err
		}
		if len(found) > 0 && (last == nil || found[0].until > last[0].until) {
			last, b.Way = found, top.way
		}
	}
	if last == nil {
		return b, ErrNoDeletions
	}
	last = last[:burstLength(last)]
	before := last[len(last)-1].until - 1
	for _, d := range last {
		if d.since > before {
			b.Younger++
		}
	}
	b.Before, err = t.AtAnyAge(ctx, before.Time())
	return b, err
}

// oldestMoment returns the earliest that is within both the reach and [trash] keep.
func oldestMoment(snap node.Snapshot) (format.Seq, error) {
	reach, err := ReadReach(snap)
	if err != nil {
		return 0, err
	}
	expiry, err := inode.ReadExpiry(snap)
	return max(reach.Oldest, expiry.Before), err
}

// burstLength returns how many deletions, newest first, form one burst.
//
// A shorter pause than BurstGap ends it too, if that is longer than the burst, and one of the burst's files was written
// and archived in it. The earlier deletions were then part of the work that made that file, and to go back before them would leave it out.
func burstLength(all []deletion) int {
	var copied format.Seq
	for i := 1; i < len(all); i++ {
		copied = max(copied, all[i-1].copied)
		pause, length := all[i-1].until-all[i].until, all[0].until-all[i-1].until
		if pause >= format.Seq(BurstGap) || pause > length && copied > all[i].until {
			return i
		}
	}
	return len(all)
}

// An incarnation is a directory that has, or had, some path.
type incarnation struct {
	way []format.Ino
	// end is the state in which it was deleted, or nil.
	end *format.PastState
}

func (c incarnation) ino() format.Ino {
	if len(c.way) == 0 {
		return format.RootIno
	}
	return c.way[len(c.way)-1]
}

// incarnations follows a path through the directories that exist, and those that have been deleted since the moment.
func (v View) incarnations(names []string) (all []incarnation, err error) {
	all = []incarnation{{}}
	for _, name := range names {
		var next []incarnation
		for _, parent := range all {
			below := func(ino format.Ino) []format.Ino { return append(slices.Clip(parent.way), ino) }
			e, _, err := v.present(parent.ino(), name)
			if err == nil && e.Type == format.Directory {
				next = append(next, incarnation{way: below(e.Ino)})
			} else if err != nil && !errors.Is(err, syscall.ENOENT) {
				return nil, err
			}
			first := v.store.NameHash().PastNameKey(parent.ino(), name, v.at+1)
			err = v.scanLosses(first, endOfName(first), func(s *format.PastState) bool {
				if isDeletedDirectory(s) {
					next = append(next, incarnation{way: below(s.Ino), end: s})
				}
				return true
			})
			if err != nil {
				return nil, err
			}
		}
		all = next
	}
	return all, nil
}

func isDeletedDirectory(s *format.PastState) bool {
	return s.Type() == format.Directory && s.Lost.How != format.Renamed
}

// scanLosses passes the states in which the names of a span were lost, if that was after the moment.
func (v View) scanLosses(lo, hi format.Key, fn func(*format.PastState) bool) error {
	return v.snap.Scan(lo, hi, func(k format.Key, value []byte) (bool, error) {
		n, err := format.ParsePastName(k, value)
		if err != nil || n.Until <= v.at {
			return true, err
		}
		s, err := readLoss(v.snap, n)
		return err == nil && fn(&s), err
	})
}

type burstSearch struct {
	ctx    context.Context
	table  *Table
	counts func(*format.PastState) bool
	after  format.Seq
}

// deletionsIn returns the deletions of a directory and of all that is or was below it, newest first.
func (s *burstSearch) deletionsIn(top incarnation) (found []deletion, err error) {
	if top.end != nil {
		found = s.add(found, top.end)
	}
	met := map[format.Ino]bool{top.ino(): true}
	for dirs := []format.Ino{top.ino()}; len(dirs) > 0; {
		batch := slices.Clone(dirs[len(dirs)-min(len(dirs), pageItems):])
		dirs = dirs[:len(dirs)-len(batch)]
		some, below, err := s.readDirectories(batch)
		if err != nil {
			return nil, err
		}
		found = append(found, some...)
		for _, dir := range below {
			if !met[dir] { // a rename during the walk can show one twice
				met[dir] = true
				dirs = append(dirs, dir)
			}
		}
	}
	slices.SortFunc(found, func(a, b deletion) int { return cmp.Compare(b.until, a.until) })
	return found, nil
}

func (s *burstSearch) readDirectories(dirs []format.Ino) (found []deletion, below []format.Ino, err error) {
	err = s.table.store.Node.ReadCommitted(s.ctx, func(snap node.Snapshot) error {
		v := View{snap: snap, store: s.table.store, at: s.after}
		found, below = nil, nil
		for _, dir := range dirs {
			err := v.scanLosses(firstPastName(dir), firstPastName(dir).EndOfType(), func(lost *format.PastState) bool {
				found = s.add(found, lost)
				if isDeletedDirectory(lost) {
					below = append(below, lost.Ino)
				}
				return true
			})
			if err != nil {
				return err
			}
			first := dir.Key(format.TypeEntry, 0, 0)
			err = snap.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
				ino, kind, _, err := format.PeekEntry(value)
				if kind == format.Directory {
					below = append(below, ino)
				}
				return true, err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return found, below, err
}

// add leaves out a file that was replaced, as editors do at each save.
func (s *burstSearch) add(found []deletion, lost *format.PastState) []deletion {
	if lost.Lost.How != format.Unlinked || !s.counts(lost) {
		return found
	}
	d := deletion{since: lost.Lost.Added.Seq, until: lost.Until}
	if lost.Type() == format.Regular && lost.InRepos() {
		d.copied = max(d.since, lost.DataSeq)
	}
	return append(found, d)
}
