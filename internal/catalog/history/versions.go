package history

import (
	"context"
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Turns returns the moments, within [trash] keep, at which a path may have come to lead to other contents, and
// the oldest such moment itself. They are in order. Some may have changed nothing.
func (t *Table) Turns(ctx context.Context, names []string) (turns []format.Seq, err error) {
	if err := t.store.Features().Require(format.FeatureHistory); err != nil {
		return nil, err
	}
	err = t.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		oldest, err := oldestMoment(snap)
		if err != nil {
			return err
		}
		v := View{snap: snap, store: t.store, at: min(oldest, snap.LastSeq)}
		found := map[format.Seq]bool{v.at: true}
		if err := v.findTurns(names, func(at format.Seq) { found[max(at, v.at)] = true }); err != nil {
			return err
		}
		turns = slices.Sorted(maps.Keys(found))
		return nil
	})
	return turns, err
}

// findTurns follows a path through every inode that has had each of its names.
func (v View) findTurns(names []string, add func(format.Seq)) error {
	holders := map[format.Ino]bool{format.RootIno: true}
	for _, name := range names {
		next := map[format.Ino]bool{}
		for dir := range holders {
			e, added, err := v.present(dir, name)
			if err == nil {
				next[e.Ino] = true
				add(added.Seq)
			} else if !errors.Is(err, syscall.ENOENT) {
				return err
			}
			first := v.store.NameHash().PastNameKey(dir, name, v.at+1)
			err = scanPastNames(v.snap, first, endOfName(first), func(n format.PastName) bool {
				next[n.Ino] = true
				add(n.Since)
				add(n.Until)
				return true
			})
			if err != nil {
				return err
			}
		}
		holders = next
	}
	for ino := range holders {
		now, err := readNamed(v.snap, ino)
		if err != nil {
			return err
		}
		if now != nil {
			add(now.DataSeq)
		}
		err = scanStates(v.snap, ino, v.at, func(s *format.PastState) bool {
			add(s.DataSeq)
			if now == nil || s.DataVersion != now.DataVersion {
				add(s.Until)
			}
			return true
		})
		if err != nil {
			return err
		}
	}
	return nil
}
