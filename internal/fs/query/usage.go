package query

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A UsageQuery asks what some trees hold. A file counts once, where it is first met.
type UsageQuery struct {
	// Paths are from the root. No symlink is followed.
	Paths []string
	// Depths is how many levels to report, counting a start's; 0 for all. All levels are counted.
	Depths int
	// Files asks for a report of each file too, and not only of directories.
	Files bool
	// Brief says that only Bytes and Inodes are needed. A whole volume's are known without a walk.
	Brief bool
}

// Totals is what some files add up to.
type Totals struct {
	// Bytes counts whole blocks, online or not, and Apparent counts sizes.
	Bytes, Apparent uint64
	// Online and Offline add up the files' OnlineBytes and OfflineBytes.
	Online, Offline uint64
	Inodes          uint64
}

// Add adds other totals. Sparse files can have any size, so Apparent stops at its greatest value.
func (t *Totals) Add(o Totals) {
	t.Bytes, t.Online, t.Offline, t.Inodes = t.Bytes+o.Bytes, t.Online+o.Online, t.Offline+o.Offline, t.Inodes+o.Inodes
	t.Apparent += min(o.Apparent, math.MaxUint64-t.Apparent)
}

// A Usage is the totals of a file, or of a directory with all below it.
type Usage struct {
	// Start is an index into Paths, and Below the path from there.
	Start int
	Below string
	Totals
	// Failure, unless 0, says why the path cannot be looked at or into.
	Failure syscall.Errno
}

// maxLinked bounds the files with several names that a usageCounter remembers.
var maxLinked = 1 << 18

// A usageCounter is a UsageQuery under way.
type usageCounter struct {
	*userView
	UsageQuery
	start int
	// open has the totals so far of the directories from the start down.
	open []Totals
	// named holds the inodes of the starts so far.
	named map[format.Ino]bool
	// linked holds files with several names that have been counted. Until it has
	// overflowed, it holds them all.
	linked     map[format.Ino]bool
	overflowed bool
	paths      pathBuilder
	each       func(*Usage) error
}

// Usage reports as GNU du does: each directory after all that is below it.
// It sees all that any node finished before the call.
func (v View) Usage(ctx context.Context, q UsageQuery, each func(*Usage) error) (err error) {
	t := &usageCounter{UsageQuery: q, named: map[format.Ino]bool{}, linked: map[format.Ino]bool{}, each: each}
	t.userView, err = v.newUserView(ctx)
	if err != nil {
		return err
	}
	for t.start = range q.Paths {
		if err := t.countStart(); err != nil {
			return err
		}
	}
	return nil
}

func (t *usageCounter) countStart() (err error) {
	var top step
	var met bool
	err = t.read(func() error {
		top, err = t.resolve(t.Paths[t.start])
		// Memory comes first, or each name of a file would read the back references of all the others.
		met = t.named[top.ino] || t.linked[top.ino] && top.failure == 0
		if err == nil && !met && top.failure == 0 && t.start > 0 {
			met, err = t.seenBefore(&top)
		}
		return err
	})
	if err != nil || met {
		return err
	}
	if top.ino == format.RootIno && t.Brief && t.Depths == 1 && len(t.Paths) == 1 && t.seesAll() {
		return t.countVolume(&top)
	}
	if err := t.countStep(&top); err != nil || top.failure != 0 {
		return err
	}
	t.named[top.ino] = true
	if top.kind != format.Directory {
		return nil
	}
	start, err := t.begin(top.ino, t.start)
	if err != nil {
		return err
	}
	w := walker{start: start, at: start, wants: func([]byte, format.FileType) bool { return true }, skips: func(ino format.Ino) bool { return t.named[ino] }}
	return t.walk(w, t.fill, func(p *page) error {
		for i := range p.steps {
			if err := t.countStep(&p.steps[i]); err != nil {
				return err
			}
		}
		return nil
	})
}

func (t *usageCounter) countStep(st *step) error {
	switch {
	case st.failure != 0:
		if st.role == roleName && st.kind == format.Directory && st.dir.searchable {
			t.open = append(t.open, Totals{}) // the walk enters it all the same
		}
		return t.each(&Usage{Start: t.start, Below: t.paths.path(st.dir, st.name), Failure: st.failure})
	case st.role == roleLeft:
		sum := t.open[len(t.open)-1]
		t.open = t.open[:len(t.open)-1]
		return t.close(st, sum, true)
	case t.named[st.ino]:
		return nil
	case st.kind == format.Directory:
		t.open = append(t.open, totalsOf(st.in))
		return nil
	case st.in.Nlink > 1 && st.dir != nil:
		if counted, err := t.counted(st); counted || err != nil {
			return err
		}
	}
	return t.close(st, totalsOf(st.in), t.Files || st.dir == nil)
}

func totalsOf(in *format.Inode) Totals {
	a := inode.AttrOf(0, in)
	return Totals{Bytes: a.Blocks * blockdev.BlockSize, Apparent: a.Size, Online: a.OnlineBytes, Offline: a.OfflineBytes, Inodes: 1}
}

// close adds the totals of a name to its directory's.
func (t *usageCounter) close(st *step, sum Totals, report bool) error {
	depth := len(t.open)
	if depth > 0 {
		t.open[depth-1].Add(sum)
	}
	if !report || t.Depths > 0 && depth >= t.Depths {
		return nil
	}
	return t.each(&Usage{Start: t.start, Below: t.paths.path(st.dir, st.name), Totals: sum})
}

// counted reports whether a file has been met under another name.
func (t *usageCounter) counted(st *step) (met bool, err error) {
	if t.linked[st.ino] {
		return true, nil
	}
	if t.overflowed {
		err = t.read(func() error {
			met, err = t.seenBefore(st)
			return err
		})
	}
	if len(t.linked) >= maxLinked {
		clear(t.linked)
		t.overflowed = true
	}
	t.linked[st.ino] = true
	return met, err
}

// seenBefore works out from an inode's back references, and so with no memory of
// the walk, whether that has come to it before a step.
func (t *usageCounter) seenBefore(st *step) (met bool, err error) {
	here := t.order(st.dir, st.pos)
	err = inode.EachLink(t.snap, st.ino, func(ino format.Ino, pos uint64) (bool, error) {
		linksRead.Add(1)
		dir, err := t.folderOf(ino)
		met = dir.accessible() && pos != st.pos && slices.Compare(t.order(dir, pos), here) < 0
		return !met, err
	})
	return met, err
}

// order returns numbers by which names sort as the walks come to them.
func (t *usageCounter) order(dir *folder, pos uint64) (numbers []uint64) {
	if dir == nil {
		return []uint64{uint64(t.start)}
	}
	for _, f := range dir.ancestors() {
		numbers = append(numbers, f.pos)
	}
	return append(numbers, pos)
}

// countVolume answers from the users' accounts, less the files that have no name.
func (t *usageCounter) countVolume(root *step) error {
	var use format.Usage
	err := t.read(func() error {
		use = format.Usage{Files: 1}
		users := t.snap.Scan(format.FirstUsageKey(), format.UserAccount.Account(math.MaxUint32).Key(0).EndOfID(), func(_ format.Key, value []byte) (bool, error) {
			share, err := format.ParseUsage(value)
			use = use.Plus(share)
			return true, err
		})
		return cmp.Or(users, t.snap.Scan(format.OrphanKey(0), format.OrphanKey(0).EndOfZone(), func(k format.Key, _ []byte) (bool, error) {
			in, err := inode.Read(t.snap, format.Ino(k.ID))
			if errors.Is(err, syscall.ESTALE) {
				return true, nil
			} else if err == nil && in.Nlink == 0 {
				use = use.Minus(in.Charge(in.Ino).Usage)
			}
			return true, err
		}))
	})
	if err != nil {
		return err
	}
	return t.close(root, Totals{Bytes: uint64(use.Bytes), Inodes: uint64(use.Files)}, true)
}
