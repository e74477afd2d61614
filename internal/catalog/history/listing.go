package history

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// pageItems is how many names one commit is asked about, and pageBytes bounds the xattrs that come with them.
	pageItems = 512
	pageBytes = 4 << 20
)

// An Entry is a name that a directory had at a moment.
type Entry struct {
	Name string
	// Node is nil if Err is set.
	*Node
	Err error
	// Renamed is set if the inode has since exchanged this name for another.
	Renamed bool
}

// A Listing reads a directory as it was at a moment, a page at a time: first the names that it still
// has, and then those that it has lost. In that order, a name that goes meanwhile cannot be missed.
type Listing struct {
	table  *Table
	moment Moment
	dir    *Node
	// passed has each name so far, since one that goes meanwhile is met twice.
	passed map[string]bool
	listingCursor
}

// A listingCursor is the part of a Listing that a page changes before it is known to be good.
type listingCursor struct {
	next format.Key
	done bool
	// before is the last change of names up to the moment, and after the first one since.
	before format.Seq
	after  format.NameChange
}

// List begins to read a directory.
func (t *Table) List(m Moment, dir *Node) *Listing {
	first := dir.Ino.Key(format.TypeEntry, 0, 0)
	return &Listing{table: t, moment: m, dir: dir, passed: map[string]bool{}, listingCursor: listingCursor{next: first}}
}

// Done reports whether every page has been read.
func (l *Listing) Done() bool { return l.done }

// Had reports whether the pages so far had a name.
func (l *Listing) Had(name string) bool { return l.passed[name] }

// Next returns some more entries, which may be none.
func (l *Listing) Next(ctx context.Context) ([]Entry, error) {
	var p listingPage
	err := l.table.ReadFresh(ctx, l.moment, func(v View) error {
		p = listingPage{View: v, dir: l.dir.Ino, listingCursor: l.listingCursor}
		return p.read()
	})
	if err != nil {
		return nil, err
	}
	l.listingCursor = p.listingCursor
	return slices.DeleteFunc(p.entries, func(e Entry) bool {
		repeated := l.passed[e.Name]
		l.passed[e.Name] = true
		return repeated
	}), nil
}

// Mtime returns the directory's mtime at the moment, once the listing is Done.
func (l *Listing) Mtime() time.Time {
	switch {
	case l.after.Seq == 0, l.dir.Until != 0 && l.dir.Until < l.after.Seq:
		return l.dir.Mtime
	case l.before > l.after.DirSeq:
		// Nodes were sharing the directory, so it had yet to be given the time of that change.
		return l.before.Time()
	}
	return l.after.DirMtime
}

// A listingPage is one try at reading a page.
type listingPage struct {
	View
	dir format.Ino
	listingCursor
	entries      []Entry
	items, bytes int
}

func (p *listingPage) isFull() bool { return p.items >= pageItems || p.bytes >= pageBytes }

func (p *listingPage) read() error {
	if p.next.Zone == format.ZoneInode {
		if err := p.scan(p.addPresent); err != nil || p.isFull() {
			return err
		}
		p.next = firstPastName(p.dir)
	}
	err := p.scan(p.addLost)
	p.done = !p.isFull()
	return err
}

func (p *listingPage) scan(add func(format.Key, []byte) error) error {
	return p.snap.Scan(p.next, p.next.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		p.next = k.Next()
		p.items++
		err := add(k, value)
		return !p.isFull(), err
	})
}

func (p *listingPage) addPresent(k format.Key, value []byte) error {
	e, err := format.ParseEntry(k, value)
	if err != nil {
		return err
	}
	added, err := readAdded(p.snap, p.dir, e)
	if err != nil {
		return err
	}
	p.note(added)
	if added.Seq > p.at {
		return nil
	}
	return p.add(Entry{Name: e.Name}, e.Ino)
}

func (p *listingPage) addLost(k format.Key, value []byte) error {
	n, err := format.ParsePastName(k, value)
	if err != nil {
		return err
	}
	// Most names that came and went outside the moment say nothing that is not known already.
	if n.Until <= p.at {
		p.before = max(p.before, n.Until)
		return nil
	}
	if n.Since > p.at && p.after.Seq != 0 && n.Since >= p.after.Seq {
		return nil
	}
	s, err := readLoss(p.snap, n)
	if err != nil {
		return err
	}
	p.note(s.Lost.Added)
	p.note(s.Lost.Removed)
	if n.Since > p.at {
		return nil
	}
	return p.add(Entry{Name: s.Lost.Name, Renamed: s.Lost.How == format.Renamed}, n.Ino)
}

func (p *listingPage) note(c format.NameChange) {
	switch {
	case c.Seq <= p.at:
		p.before = max(p.before, c.Seq)
	case p.after.Seq == 0 || c.Seq < p.after.Seq:
		p.after = c
	}
}

func (p *listingPage) add(e Entry, ino format.Ino) (err error) {
	e.Node, err = p.Node(ino)
	if errors.Is(err, ErrNoRecord) {
		e.Node, e.Err = nil, err
	} else if err != nil {
		return err
	} else {
		for _, x := range e.Xattrs {
			p.bytes += len(x.Value)
		}
	}
	p.entries = append(p.entries, e)
	return nil
}
