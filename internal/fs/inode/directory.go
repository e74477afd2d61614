package inode

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Place is a name in a directory.
type Place struct {
	Dir  format.Ino
	Name string
}

// A Directory is a locked directory.
type Directory struct {
	*Inode
	Op Op
	// Upcoming, if set, yields names that the caller is about to make, so that their sublocks take one request.
	Upcoming iter.Seq[string]
}

// CheckName returns ENAMETOOLONG or EINVAL for a name that no directory can hold.
func CheckName(name string) error {
	switch {
	case len(name) > format.MaxName:
		return syscall.ENAMETOOLONG
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return syscall.EINVAL
	}
	return nil
}

// PathNames yields the names of a path from the root. It leaves out "." and the empty names around slashes.
func PathNames(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for name := range strings.SplitSeq(path, "/") {
			if name != "" && name != "." && !yield(name) {
				return
			}
		}
	}
}

// LoadDirectory locks a directory. One that has been removed holds no names and takes none.
func (o Op) LoadDirectory(ino format.Ino, m lock.Mode) (Directory, error) {
	in, err := o.Load(ino, m)
	return asDirectory(o, in, err)
}

func asDirectory(o Op, in *Inode, err error) (Directory, error) {
	switch {
	case err != nil:
	case in.Type() != format.Directory:
		err = syscall.ENOTDIR
	case in.Nlink == 0:
		err = syscall.ENOENT
	}
	return Directory{Inode: in, Op: o}, err
}

// Find returns ENOENT if the name is absent.
func (d Directory) Find(name string) (format.Dirent, error) {
	if err := CheckName(name); err != nil {
		return format.Dirent{}, err
	}
	value, ok, err := d.Op.Get(d.Op.Store.NameKey(d.Ino, name))
	if err != nil {
		return format.Dirent{}, err
	}
	if !ok && d.Holding != nil {
		return format.Dirent{}, cmp.Or(d.lockAbsent(name), error(syscall.ENOENT))
	}
	if !ok {
		return format.Dirent{}, syscall.ENOENT
	}
	e, err := format.ParseName(value)
	e.Name = name
	return e, err
}

// Child finds a name and locks its inode.
func (d Directory) Child(name string, m lock.Mode) (format.Dirent, *Inode, error) {
	e, err := d.Find(name)
	if err != nil {
		return e, nil, err
	}
	in, err := d.Op.Load(e.Ino, m)
	if errors.Is(err, syscall.ESTALE) {
		err = fmt.Errorf("directory %d names inode %d, which is missing: %w", d.Ino, e.Ino, format.ErrMalformed)
	}
	return e, in, err
}

// CheckAbsent returns EEXIST if the name is in use.
func (d Directory) CheckAbsent(name string) error {
	switch _, err := d.Find(name); {
	case err == nil:
		return syscall.EEXIST
	case errors.Is(err, syscall.ENOENT):
		return nil
	default:
		return err
	}
}

// Add writes an entry, and the back reference of its inode, which must be locked too. The caller stores the
// directory.
func (d Directory) Add(e format.Dirent) { d.AddAsOf(e, d.stamp()) }

// AddAsOf is Add for a name that was made earlier, in another volume.
func (d Directory) AddAsOf(e format.Dirent, added format.NameChange) {
	d.Op.Put(d.Op.Store.NameKey(d.Ino, e.Name), e.EncodeName())
	d.Op.Put(d.Ino.Key(format.TypeEntry, e.Pos, 0), e.EncodeEntry())
	d.Op.Put(e.Ino.Key(format.TypeBackref, uint64(d.Ino), e.Pos), added.Encode())
	d.added++
	if e.Type == format.Directory {
		d.Nlink++
	}
}

// Remove undoes Add. The caller stores the directory, and stores or erases the entry's inode.
func (d Directory) Remove(e format.Dirent, in *Inode, how format.Removal) {
	d.noteLostName(e, in, how)
	d.Op.Delete(d.Op.Store.NameKey(d.Ino, e.Name))
	d.Op.Delete(d.Ino.Key(format.TypeEntry, e.Pos, 0))
	d.Op.Delete(e.Ino.Key(format.TypeBackref, uint64(d.Ino), e.Pos))
	if e.Type == format.Directory {
		d.Nlink--
	}
}

// SaveChanged stores a directory whose entries have changed.
func (d Directory) SaveChanged(now time.Time) error {
	if d.Holding != nil {
		return d.addChange(now)
	}
	d.Mtime, d.namesChanged = now, true
	return d.Op.SaveChanged(d.Inode, now)
}

// MaxLinks is the most names that a file may have, and the highest link count of a directory.
const MaxLinks = math.MaxInt32

// Link gives a write-locked file one more name, which must be absent, and stores the file and the directory.
func (d Directory) Link(in *Inode, e format.Dirent) error {
	switch {
	case in.Retention.Frozen():
		return RetainedError{in.Retention}
	case in.Type() == format.Directory, in.Flags&format.Protection != 0, d.Flags&format.FlagImmutable != 0:
		return syscall.EPERM
	case in.Flags&format.FlagDeleted != 0:
		return syscall.ENOENT
	case in.Nlink >= MaxLinks:
		return syscall.EMLINK
	}
	if err := d.checkLinkNamespace(in); err != nil {
		return err
	}
	o, now := d.Op, time.Now()
	in.Nlink++
	if in.Nlink == 1 {
		if err := o.Reindex(in, format.ZoneData, &in.DataSeq); err != nil {
			return err
		}
		if in.Flags&format.FlagTruncating == 0 {
			o.Delete(format.OrphanKey(in.Ino))
		}
	}
	d.Add(e)
	if err := d.SaveChanged(now); err != nil {
		return err
	}
	return o.SaveChanged(in, now)
}

// Entries returns up to limit entries of a directory, in order, from the first after a position.
func (o Op) Entries(dir format.Ino, after uint64, limit int) ([]format.Dirent, error) {
	return o.EntriesWithin(node.Watermark{}, dir, after, limit)
}

// EntriesWithin is Entries without those whose positions had not been given out when h was taken.
func (o Op) EntriesWithin(h node.Watermark, dir format.Ino, after uint64, limit int) (entries []format.Dirent, err error) {
	first := dir.Key(format.TypeEntry, after, 1)
	err = o.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseEntry(k, value)
		if err != nil || h.Ungranted(e.Pos) {
			return false, err
		}
		if !h.Unissued(e.Pos) {
			entries = append(entries, e)
		}
		return len(entries) < limit, nil
	})
	return entries, err
}

// FirstLink returns the directory and position of one of an inode's names, or ENOENT.
func FirstLink(r Reader, ino format.Ino) (dir format.Ino, pos uint64, err error) {
	err = EachLink(r, ino, func(d format.Ino, p uint64) (bool, error) {
		dir, pos = d, p
		return false, nil
	})
	if err == nil && dir == 0 {
		err = syscall.ENOENT
	}
	return dir, pos, err
}

// EachLink passes the directory and position of each of an inode's names, until fn returns false.
func EachLink(r Reader, ino format.Ino, fn func(dir format.Ino, pos uint64) (bool, error)) error {
	first := ino.Key(format.TypeBackref, 0, 0)
	return r.Scan(first, first.EndOfType(), func(k format.Key, _ []byte) (bool, error) { return fn(format.Ino(k.A), k.B) })
}

// FillNames reads the names of links from their directories. It sorts the slice.
func FillNames(snap node.Snapshot, links []*format.Link) error {
	slices.SortFunc(links, func(a, b *format.Link) int { return cmp.Or(cmp.Compare(a.Dir, b.Dir), cmp.Compare(a.Pos, b.Pos)) })
	err := ScanSpans(snap, len(links), func(i int) (lo, hi format.Key) {
		k := links[i].Dir.Key(format.TypeEntry, links[i].Pos, 0)
		return k, k
	}, func(i int, k format.Key, value []byte) error {
		e, err := format.ParseEntry(k, value)
		links[i].Name = e.Name
		return err
	})
	if i := slices.IndexFunc(links, func(l *format.Link) bool { return l.Name == "" }); err == nil && i >= 0 {
		return fmt.Errorf("directory %d lacks entry %d; run scoutctl check: %w", links[i].Dir, links[i].Pos, format.ErrMalformed)
	}
	return err
}
