package query

import (
	"errors"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// pageInodes is how many inodes from an index are looked at in one step.
const pageInodes = 1024

// A visit is one step's worth of a search by index.
type visit struct {
	page
	// unreadable holds the directories that the viewer cannot look into.
	unreadable []*folder
	// more is the next key, if the step ended within the names of an inode.
	more format.Key
}

// visit reports the names below the start of some inodes, which are in order.
func (f *finder) visit(inos []format.Ino) error {
	var v visit
	for from := (format.Key{}); len(inos) > 0; from = v.more {
		some := inos[:min(len(inos), pageInodes)]
		if err := f.read(func() error { return f.readPage(&v, some, from) }); err != nil {
			return err
		}
		if err := f.report(&v.page); err != nil {
			return err
		}
		for _, dir := range v.unreadable {
			if err := f.walkFrom(dir); err != nil {
				return err
			}
		}
		done := len(some)
		if v.more.ID != 0 {
			done, _ = slices.BinarySearch(some, format.Ino(v.more.ID))
		}
		inos = inos[done:]
	}
	return nil
}

// readPage makes the steps for some inodes, leaving out the names before a key.
func (f *finder) readPage(v *visit, inos []format.Ino, from format.Key) error {
	v.reset()
	v.unreadable, v.more = v.unreadable[:0], format.Key{}
	inodes := make([]format.Inode, len(inos))
	backrefs, err := f.scanNames(v, inos, inodes, from)
	if err != nil {
		return err
	}
	if err := f.addSteps(v, backrefs); err != nil {
		return err
	}
	for i := range v.steps {
		st := &v.steps[i]
		at, _ := slices.BinarySearch(inos, st.ino)
		if err := f.completeStep(v, st, &inodes[at]); err != nil {
			return err
		}
	}
	return f.filterPage(&v.page)
}

// errPageEnds stops a scan that has filled its page.
var errPageEnds = errors.New("the page is full")

// scanNames reads inodes, and a page of the back references of those that matter. It starts at
// from and stops with the page, so a file with many pages of names has each read once.
func (f *finder) scanNames(v *visit, inos []format.Ino, inodes []format.Inode, from format.Key) (backrefs []format.Key, err error) {
	if from.ID != 0 {
		in, err := inode.Read(f.snap, inos[0])
		if err == nil {
			inodes[0] = in.Inode
		} else if !errors.Is(err, syscall.ESTALE) { // a renewed snapshot may lack it
			return nil, err
		}
	}
	err = inode.ScanSpans(f.snap, len(inos), func(i int) (lo, hi format.Key) {
		lo = inode.Key(inos[i])
		if lo.Less(from) {
			lo = from
		}
		return lo, inos[i].Key(format.TypeBackref, 0, 0).EndOfType()
	}, func(i int, k format.Key, value []byte) (err error) {
		in := &inodes[i]
		if k.Type == format.TypeInode {
			*in, err = format.ParseInode(value)
			return err
		}
		linksRead.Add(1)
		switch {
		case !f.passes(in) && !f.mayBeUnreadable(in):
		case len(backrefs) == pageSteps:
			v.more = k
			return errPageEnds
		default:
			backrefs = append(backrefs, k)
		}
		return nil
	})
	if errors.Is(err, errPageEnds) {
		err = nil
	}
	return backrefs, err
}

func (f *finder) mayBeUnreadable(in *format.Inode) bool {
	return f.viewer.UID != 0 && in.Guarded() || f.closed[in.Namespace] != nil && in.Type() == format.Directory
}

// addSteps makes a step for each back reference that a walk would come to.
func (f *finder) addSteps(v *visit, backrefs []format.Key) error {
	var links []*format.Link
	for _, k := range backrefs {
		dir, err := f.folderOf(format.Ino(k.A))
		if err != nil {
			return err
		}
		if dir.accessible() && (f.Depths == 0 || dir.depth+1 < f.Depths) {
			v.steps = append(v.steps, step{dir: dir, ino: format.Ino(k.ID), pos: k.B})
			links = append(links, &format.Link{Dir: dir.ino, Pos: k.B})
		}
	}
	if err := inode.FillNames(f.snap, slices.Clone(links)); err != nil {
		return err
	}
	for i, l := range links {
		v.steps[i].name = []byte(l.Name)
	}
	return nil
}

// completeStep completes a step as a walk would have made it.
func (f *finder) completeStep(v *visit, st *step, in *format.Inode) error {
	st.kind = in.Type()
	switch {
	case !f.wants(st.name, st.kind):
		st.role = roleLeft // which is not reported
	case f.hides(in):
		st.failure = syscall.EACCES
	default:
		st.in = in
	}
	if !f.mayBeUnreadable(in) || f.Depths > 0 && st.dir.depth+2 >= f.Depths {
		return nil
	}
	dir, err := f.folderOf(st.ino)
	if dir != nil && !dir.accessible() {
		v.unreadable = append(v.unreadable, dir)
	}
	return err
}
