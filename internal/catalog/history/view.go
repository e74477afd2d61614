package history

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A View is the volume at one moment, as one commit tells of it.
type View struct {
	snap  node.Snapshot
	store *inode.Store
	at    format.Seq
}

// A Node is an inode as it was at a moment, with what has become of it.
type Node struct {
	// PastState has no Until if the inode has not changed since. A directory's Mtime may be of a later moment; see Listing.Mtime.
	format.PastState
	// Xattrs is sorted by name. It is empty, and XattrsDropped is set, if they are more than inode.MaxPastXattrs.
	Xattrs []format.Xattr
	// Contents is that of a regular file.
	Contents Contents
	// Now is the inode as it is, or nil if it has no name any more.
	Now *inode.Inode
}

// Contents says how a file's bytes can be had again.
type Contents struct {
	Kind ContentsKind
	// Source is the version whose copies hold them, and SourceSize its size. If that differs from the
	// file's size or from Length, the file was the first Length bytes of it, and then zeros.
	Source             format.Label
	SourceSize, Length uint64
	// Stored is what objects call those copies. Files that share them have the same.
	Stored format.Label
}

// A ContentsKind says whether contents can be restored, or why not.
type ContentsKind uint8

// The kinds of contents. Only the last two can be restored.
const (
	NeverCopied ContentsKind = iota
	CopyGone                 // they had a copy, which has expired or been lost
	OnlyOutside              // only an outside agent had them
	Blank                    // nothing but a size
	Copied
)

// Restorable reports whether a new file can be given the contents.
func (c *Contents) Restorable() bool { return c.Kind >= Blank }

// Unchanged reports whether the inode still has a name, and the contents that it had at a moment.
func (n *Node) Unchanged(at format.Seq) bool {
	return n.Now != nil && (n.Type() != format.Regular || n.Now.DataVersion == n.DataVersion && n.DataSeq <= at)
}

// ErrNoRecord means that a name of the moment leads to nothing, which only damage can cause.
var ErrNoRecord = errors.New("the history has no record of it; run scoutctl check")

// Node describes an inode that had a name at the moment.
func (v View) Node(ino format.Ino) (*Node, error) {
	n, err := v.state(ino)
	if err != nil {
		return nil, err
	}
	if n.Flags&format.FlagXattrs != 0 {
		if err := v.fillXattrs(n); err != nil {
			return nil, err
		}
	}
	if n.Type() == format.Regular {
		n.Contents, err = v.contents(&n.PastState)
	}
	return n, err
}

// state is Node without the xattrs and the contents.
func (v View) state(ino format.Ino) (n *Node, err error) {
	n = new(Node)
	n.Now, err = readNamed(v.snap, ino)
	if err != nil {
		return nil, err
	}
	// Each past state comes with a move in the index of changes, so most files need no look at the history.
	if n.Now == nil || n.Now.MetaSeq > v.at {
		err = scanStates(v.snap, ino, v.at, func(s *format.PastState) bool {
			n.PastState = *s
			return false
		})
	}
	switch {
	case err != nil || n.Until != 0:
	case n.Now == nil:
		err = ErrNoRecord
	default:
		n.PastState, err = inode.ReadPresent(v.snap, n.Now)
	}
	return n, err
}

// Latest describes an inode as it is, or as it was when it lost its last name.
func (v View) Latest(ino format.Ino) (*Node, error) {
	now, err := readNamed(v.snap, ino)
	if err != nil {
		return nil, err
	}
	last := View{snap: v.snap, store: v.store, at: v.snap.LastSeq}
	if now == nil {
		err = scanStates(v.snap, ino, v.at, func(s *format.PastState) bool {
			last.at = s.Until - 1
			return true
		})
	}
	if err != nil {
		return nil, err
	}
	return last.Node(ino)
}

// readNamed returns nil for an inode that has no name.
func readNamed(r inode.Reader, ino format.Ino) (*inode.Inode, error) {
	in, err := inode.Read(r, ino)
	if errors.Is(err, syscall.ESTALE) || err == nil && in.Nlink == 0 {
		return nil, nil
	}
	return in, err
}

// scanStates passes the past states that ended after a moment, oldest first, until fn returns false.
func scanStates(r inode.Reader, ino format.Ino, after format.Seq, fn func(*format.PastState) bool) error {
	first := format.PastStateKey(ino, after+1)
	return r.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		s, err := format.ParsePastState(k, value)
		return err == nil && fn(&s), err
	})
}

// fillXattrs takes each xattr from its first item after the moment, or else from the present.
// The xattrs of a deleted inode all have such an item, unless they were too large.
func (v View) fillXattrs(n *Node) error {
	decided, size := map[string]bool{inode.PartialXattr: true}, 0
	add := func(x format.PastXattr) (more bool) {
		if !decided[x.Name] && !x.Absent {
			n.Xattrs = append(n.Xattrs, format.Xattr{Name: x.Name, Value: bytes.Clone(x.Value)})
			size += len(x.Name) + len(x.Value)
		}
		decided[x.Name] = true
		return size <= inode.MaxPastXattrs
	}
	past := format.Key{Zone: format.ZoneHistory, ID: uint64(n.Ino), Type: format.TypePastXattr}
	err := v.snap.Scan(past, past.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		x, err := format.ParsePastXattr(value)
		return err == nil && (k.Until() <= v.at || add(x)), err
	})
	if err != nil {
		return err
	}
	if n.Now != nil {
		present := n.Ino.Key(format.TypeXattr, 0, 0)
		err = v.snap.Scan(present, present.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
			x, err := format.ParseXattr(value)
			return err == nil && add(format.PastXattr{Xattr: x}), err
		})
	} else {
		err = scanStates(v.snap, n.Ino, v.at, func(s *format.PastState) bool {
			n.XattrsDropped = n.XattrsDropped || s.XattrsDropped
			return true
		})
	}
	if n.XattrsDropped || size > inode.MaxPastXattrs {
		n.Xattrs, n.XattrsDropped = nil, true
	}
	slices.SortFunc(n.Xattrs, func(a, b format.Xattr) int { return strings.Compare(a.Name, b.Name) })
	return err
}

// contents looks for a whole copy of a state's version, and for a cut file then of its base.
func (v View) contents(s *format.PastState) (c Contents, err error) {
	switch {
	case s.DataSeq > v.at: // the contents of the moment were replaced and left no record
		return c, nil
	case s.IsBlank():
		return Contents{Kind: Blank}, nil
	}
	c, err = findCopy(v.snap, format.Label{Ino: s.Ino, Version: s.DataVersion})
	if err != nil || c.Kind == Copied && c.SourceSize == s.Size {
		return c, err
	}
	if s.HasTruncation() {
		c, err = findCopy(v.snap, format.Label{Ino: s.Ino, Version: s.Truncation.Base})
		c.Length = s.Truncation.Length
		if err != nil || c.Kind == Copied && c.Length <= c.SourceSize {
			return c, err
		}
	}
	switch {
	case s.InRepos():
		return Contents{Kind: CopyGone}, nil
	case s.ReliesOnOutside():
		return Contents{Kind: OnlyOutside}, nil
	}
	return Contents{}, nil
}

// findCopy looks at the ends of the copies alone. Expiry drops parts from the first on, so one that still begins at 0 is whole.
func findCopy(r inode.Reader, of format.Label) (c Contents, err error) {
	lo, hi := copies.VersionSpan(of.Ino, of.Version, of.Version)
	var first format.Part
	err = copies.ScanParts(r, lo, hi, func(p format.Part) bool {
		if first.Version == 0 || p.Slot != first.Slot {
			first = p
		}
		if p.Last && first.Start == 0 {
			c = Contents{Kind: Copied, Source: of, SourceSize: p.End, Length: p.End, Stored: p.Label(of.Ino)}
		}
		return c.Kind != Copied
	})
	return c, err
}

// IsLost reports whether some contents have copies, but with bytes that none of them is known to have any more.
func (v View) IsLost(c Contents) (bool, error) {
	if c.Kind != Copied {
		return false, nil
	}
	return copies.NewAssessor(v.snap).HasLostAny(c.Source, c.Length)
}

// PresentContents describes what a file holds now.
func (v View) PresentContents(ino format.Ino) (Contents, error) {
	v.at = v.snap.LastSeq
	n, err := v.state(ino)
	if err != nil {
		return Contents{}, err
	}
	return v.contents(&n.PastState)
}

// Allows reports whether the mode and the ACL that the inode had give a caller some permissions.
func (v View) Allows(n *Node, who inode.Caller, want inode.Permission) bool {
	return !n.XattrsDropped && v.store.CheckAccess(aclReader{n}, who, &inode.Inode{Ino: n.Ino, Inode: n.Inode}, want) == nil
}

// An aclReader answers a read of any item with a node's access ACL, which is all that a check of access reads.
type aclReader struct{ *Node }

func (r aclReader) Get(format.Key) ([]byte, bool, error) {
	i := slices.IndexFunc(r.Xattrs, func(x format.Xattr) bool { return x.Name == acl.AccessName })
	if i < 0 {
		return nil, false, nil
	}
	return r.Xattrs[i].Encode(), true, nil
}

func (aclReader) Scan(_, _ format.Key, _ func(format.Key, []byte) (bool, error)) error { return nil }
