package query

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// pageSteps is how many names a search holds at once. Their inodes are read
// together in the order of their numbers, which is how they are stored.
const pageSteps = 8192

// A step is a name that a search has come to, or the start itself.
type step struct {
	dir  *folder // that holds the name; nil for a start
	name []byte
	ino  format.Ino
	pos  uint64
	kind format.FileType
	// in is nil if it was not asked for, or cannot be had.
	in      *format.Inode
	failure syscall.Errno
	role    role
}

// A role says what a step reports of its name.
type role uint8

const (
	roleName   role = iota // that it exists; a failure is of reading its attributes
	roleUnread             // that the directory cannot be read
	roleLeft               // that all below the directory has been reported
)

// below returns a step about a folder's contents.
func (f *folder) below(r role, failure syscall.Errno) step {
	return step{dir: f.parent, name: []byte(f.name), ino: f.ino, kind: format.Directory, role: r, failure: failure}
}

// A page is some steps, with memory that is used again for the next.
type page struct {
	steps  []step
	names  []byte
	inodes []format.Inode
	wanted []wantedInode
}

type wantedInode struct {
	ino  format.Ino
	step int
}

func (p *page) reset() { p.steps, p.names = p.steps[:0], p.names[:0] }

// A walker goes through a tree depth first, in the order of readdir, as GNU's
// tools do. A copy of it is a place from which to go on.
type walker struct {
	start *folder
	at    *folder // nil at the end
	from  uint64  // the first position in it that is still to come
	// maxDepth, unless nil, is that of the deepest names to report.
	maxDepth *int
	// wants picks the names that become steps. The walk goes below the others too.
	wants func(name []byte, kind format.FileType) bool
	// skips, if set, picks directories not to enter.
	skips func(format.Ino) bool
}

// advance adds to a page the steps for about count more names.
func (w *walker) advance(s *userView, p *page, count int) (err error) {
	for err == nil && w.at != nil && count > 0 {
		var sub format.Dirent
		done := true
		count--
		switch {
		case w.at.parent != nil && w.at.ino == w.at.parent.loopMarker:
			p.steps = append(p.steps, w.at.below(roleUnread, syscall.ELOOP))
		case !w.at.listable:
			p.steps = append(p.steps, w.at.below(roleUnread, syscall.EACCES))
		default:
			done, err = w.list(s, p, &count, &sub)
		}
		switch {
		case err != nil:
		case done:
			w.leave(p)
		case sub.Ino != 0:
			w.at, err = s.enter(w.at, sub)
			w.from = 0
		}
	}
	return err
}

// list reads entries until the count is spent, or up to one that is to be entered.
func (w *walker) list(s *userView, p *page, count *int, sub *format.Dirent) (done bool, err error) {
	dir, done := w.at, true
	deeper := dir.searchable && (w.maxDepth == nil || dir.depth+1 < *w.maxDepth)
	first := dir.ino.Key(format.TypeEntry, w.from, 0)
	err = s.snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		ino, kind, name, err := format.PeekEntry(value)
		if err != nil {
			return false, err
		}
		if w.wants(name, kind) {
			p.add(dir, name, ino, k.A, kind)
		} else if kind == format.Directory && !dir.searchable {
			p.add(dir, name, ino, k.A, kind).role = roleUnread
		}
		w.from, *count = k.A+1, *count-1
		if kind == format.Directory && deeper && (w.skips == nil || !w.skips(ino)) {
			*sub = format.Dirent{Name: string(name), Ino: ino, Pos: k.A}
		}
		done = *count > 0 && sub.Ino == 0
		return done, nil
	})
	return done, err
}

func (p *page) add(dir *folder, name []byte, ino format.Ino, pos uint64, kind format.FileType) *step {
	p.names = append(p.names, name...)
	st := step{dir: dir, name: p.names[len(p.names)-len(name):], ino: ino, pos: pos, kind: kind}
	if !dir.searchable {
		st.failure = syscall.EACCES
	}
	p.steps = append(p.steps, st)
	return &p.steps[len(p.steps)-1]
}

func (w *walker) leave(p *page) {
	p.steps = append(p.steps, w.at.below(roleLeft, 0))
	if w.at == w.start {
		w.at = nil
		return
	}
	w.at, w.from = w.at.parent, w.at.pos+1
}

// walk passes each page of a walk to prepare, which may read and may be repeated, and then to use.
func (s *userView) walk(w walker, prepare, use func(*page) error) error {
	var p page
	for w.at != nil {
		here := w
		err := s.read(func() error {
			p.reset()
			w = here
			if err := w.advance(s, &p, pageSteps); err != nil {
				return err
			}
			return prepare(&p)
		})
		if err == nil {
			err = use(&p)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// fill reads the inodes of a page's names.
func (s *userView) fill(p *page) error {
	p.wanted = p.wanted[:0]
	for i := range p.steps {
		if st := &p.steps[i]; st.role == roleName && st.failure == 0 {
			p.wanted = append(p.wanted, wantedInode{st.ino, i})
		}
	}
	slices.SortFunc(p.wanted, func(a, b wantedInode) int { return cmp.Compare(a.ino, b.ino) })
	p.inodes = slices.Grow(p.inodes[:0], len(p.wanted))[:len(p.wanted)]
	filled := 0
	err := inode.ScanSpans(s.snap, len(p.wanted), func(i int) (lo, hi format.Key) {
		k := inode.Key(p.wanted[i].ino)
		return k, k
	}, func(i int, k format.Key, value []byte) (err error) {
		in := &p.inodes[i]
		*in, err = format.ParseInode(value)
		for ; i < len(p.wanted) && p.wanted[i].ino == format.Ino(k.ID); i, filled = i+1, filled+1 {
			st := &p.steps[p.wanted[i].step]
			if s.hides(in) {
				st.failure = syscall.EACCES
			} else {
				st.in = in
			}
		}
		return err
	})
	if err == nil && filled < len(p.wanted) {
		err = fmt.Errorf("a directory names an inode that is missing; run scoutctl check: %w", format.ErrMalformed)
	}
	return err
}
