package history

import (
	"cmp"
	"math"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Lookup returns the inode that a name in a directory had at the moment, or ENOENT.
func (v View) Lookup(dir format.Ino, name string) (ino format.Ino, err error) {
	first := v.store.NameHash().PastNameKey(dir, name, v.at+1)
	var next format.PastName
	err = scanPastNames(v.snap, first, endOfName(first), func(n format.PastName) bool {
		next = n
		return false
	})
	if err != nil {
		return 0, err
	}
	if next.Ino == 0 {
		e, added, err := v.present(dir, name)
		if err != nil {
			return 0, err
		}
		next = format.PastName{Ino: e.Ino, Since: added.Seq}
	}
	if next.Since > v.at {
		return 0, syscall.ENOENT
	}
	return next.Ino, nil
}

// LookupPresent returns the inode that has a name now, or ENOENT.
func (v View) LookupPresent(dir format.Ino, name string) (format.Ino, error) {
	e, _, err := v.present(dir, name)
	return e.Ino, err
}

// present returns the entry that has a name now, and since when.
func (v View) present(dir format.Ino, name string) (e format.Dirent, added format.NameChange, err error) {
	value, found, err := v.snap.Get(v.store.NameKey(dir, name))
	if err != nil || !found {
		return e, added, cmp.Or(err, error(syscall.ENOENT))
	}
	e, err = format.ParseName(value)
	if err == nil {
		added, err = readAdded(v.snap, dir, e)
	}
	return e, added, err
}

func readAdded(r inode.Reader, dir format.Ino, e format.Dirent) (format.NameChange, error) {
	value, _, err := r.Get(e.Ino.Key(format.TypeBackref, uint64(dir), e.Pos))
	if err != nil {
		return format.NameChange{}, err
	}
	return format.ParseNameChange(value)
}

// endOfName returns the last key that an item of the same name can have.
func endOfName(k format.Key) format.Key {
	k.B = math.MaxUint64
	return k
}

func firstPastName(dir format.Ino) format.Key {
	return format.Key{Zone: format.ZoneHistory, ID: uint64(dir), Type: format.TypePastName}
}

func scanPastNames(r inode.Reader, lo, hi format.Key, fn func(format.PastName) bool) error {
	return r.Scan(lo, hi, func(k format.Key, value []byte) (bool, error) {
		n, err := format.ParsePastName(k, value)
		return err == nil && fn(n), err
	})
}

// readLoss returns the state in which an inode lost a name.
func readLoss(r inode.Reader, n format.PastName) (format.PastState, error) {
	k := format.PastStateKey(n.Ino, n.Until)
	value, found, err := r.Get(k)
	if err != nil || !found {
		return format.PastState{}, cmp.Or(err, ErrNoRecord)
	}
	return format.ParsePastState(k, value)
}

// A Tenure is a time for which an inode had a name in a directory.
type Tenure struct {
	Dir format.Ino
	// Until is 0 if it still has the name.
	Since, Until format.Seq
}

// Covers reports whether the inode had the name at a moment.
func (t Tenure) Covers(at format.Seq) bool { return t.Since <= at && (t.Until == 0 || at < t.Until) }

// Tenures returns an inode's present names, and those that it has lost since the moment.
func (v View) Tenures(ino format.Ino) ([]Tenure, error) { return readTenures(v.snap, ino, v.at) }

func readTenures(r inode.Reader, ino format.Ino, after format.Seq) (all []Tenure, err error) {
	first := ino.Key(format.TypeBackref, 0, 0)
	err = r.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		added, err := format.ParseNameChange(value)
		all = append(all, Tenure{Dir: format.Ino(k.A), Since: added.Seq})
		return true, err
	})
	if err != nil {
		return nil, err
	}
	err = scanStates(r, ino, after, func(s *format.PastState) bool {
		if s.Lost.Dir != 0 {
			all = append(all, Tenure{Dir: s.Lost.Dir, Since: s.Lost.Added.Seq, Until: s.Until})
		}
		return true
	})
	return all, err
}

// Existed reports whether an inode had any name at the moment.
func (v View) Existed(ino format.Ino) (bool, error) {
	all, err := v.Tenures(ino)
	return ino == format.RootIno || slices.ContainsFunc(all, func(t Tenure) bool { return t.Covers(v.at) }), err
}

// IsWithin reports whether a directory was another, or lay below it, at the moment.
func (v View) IsWithin(dir, top format.Ino) (bool, error) {
	for met := map[format.Ino]bool{}; dir != top; {
		all, err := v.Tenures(dir)
		i := slices.IndexFunc(all, func(t Tenure) bool { return t.Covers(v.at) })
		if err != nil || i < 0 || met[dir] { // only damage could make a loop
			return false, err
		}
		met[dir], dir = true, all[i].Dir
	}
	return true, nil
}
