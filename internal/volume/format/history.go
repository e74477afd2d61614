package format

import (
	"strings"
	"time"
)

// The items of ZoneHistory, with the meaning of the key's A and B. Each says how things were
// until some operation changed them, and has that operation's Seq in its key. So the first
// item after a moment describes that moment, and with none the present does.
const (
	TypePastState Type = iota + 1 // id: an inode; the Seq
	TypePastXattr                 // id: an inode; hash of the xattr's name, the Seq
	TypePastName                  // id: a directory; hash of the name, the Seq
)

// A NameChange says when a directory gained or lost a name. It also keeps the mtime that
// this replaced, which spares the directory a PastState for each name.
//
// It is the value of a TypeBackref item. The zero NameChange is for a name that is older than the history.
type NameChange struct {
	Seq Seq
	// DirSeq and DirMtime are the directory's MetaSeq and mtime before the change.
	DirSeq   Seq
	DirMtime time.Time
}

// Encode returns the value of a TypeBackref item.
func (c NameChange) Encode() []byte {
	if c.Seq == 0 {
		return nil
	}
	return make(encoder, 0, 20).nameChange(c)
}

func (e encoder) nameChange(c NameChange) encoder {
	if c.Seq == 0 {
		return e.uint(0)
	}
	return e.uint(uint64(c.Seq)).int(int64(c.Seq-c.DirSeq)).time(c.DirMtime, c.DirSeq.Time())
}

// ParseNameChange is the inverse of Encode.
func ParseNameChange(p []byte) (NameChange, error) {
	d := decoder{rest: p}
	c := d.nameChange()
	return c, d.done("back reference")
}

func (d *decoder) nameChange() (c NameChange) {
	c.Seq = Seq(d.uint())
	if c.Seq != 0 {
		c.DirSeq = c.Seq - Seq(d.int())
		c.DirMtime = d.time(c.DirSeq.Time())
	}
	return c
}

// A Removal is the way in which an inode lost a name.
type Removal uint8

// The removals.
const (
	Unlinked Removal = iota // by unlink or rmdir
	Renamed                 // it got another name instead
	Replaced                // another inode took the name, or a restore removed it
)

// A LostName is a name that an operation took from an inode.
type LostName struct {
	Link
	Removed NameChange
	How     Removal
}

// A PastState is the value of a TypePastState item: an inode as it was until an operation changed it.
//
// An operation leaves none if it only replaces contents that nothing could restore, so a file that
// is being written does not get one for each write. DataSeq shows that: if it is after a moment,
// the contents of that moment are not these.
type PastState struct {
	Ino   Ino
	Until Seq
	// Inode has only the fields that Past keeps.
	Inode
	// Lost has no Dir if the operation took no name away.
	Lost LostName
	// Target is that of a symlink.
	Target string
	// Truncation is set if the inode has FlagOfflineTruncated.
	Truncation Truncation
	// Origin is the label under which objects hold the SourceVersion, if that is not its own.
	Origin Label
	// XattrsDropped is set if the inode was deleted with more xattrs than the history takes.
	XattrsDropped bool
}

// Past returns the fields of an inode that its history keeps. The others take the least room.
func (i *Inode) Past() Inode {
	return Inode{
		Mode: i.Mode, UID: i.UID, GID: i.GID, Nlink: i.Nlink, Rdev: i.Rdev, Size: i.Size,
		Flags: i.Flags & (FlagXattrs | FlagOfflineTruncated),
		Ctime: i.Mtime, Mtime: i.Mtime, Atime: i.Atime, Btime: i.Mtime,
		DataSeq: i.DataSeq, DataVersion: i.DataVersion, ArchivedVersion: i.ArchivedVersion, OutsideVersion: i.OutsideVersion,
		OnlineBlocks: i.OnlineBlocks + i.OfflineBlocks, Namespace: i.Namespace,
	}
}

// IsBlank reports whether a file has no data, so that its size is all there is to its contents.
func (i *Inode) IsBlank() bool { return i.Size == 0 || i.OnlineBlocks+i.OfflineBlocks == 0 }

// PastStateKey returns the key of a TypePastState item.
func PastStateKey(i Ino, until Seq) Key {
	return Key{Zone: ZoneHistory, ID: uint64(i), Type: TypePastState, A: uint64(until)}
}

// Key returns the item's key.
func (s *PastState) Key() Key { return PastStateKey(s.Ino, s.Until) }

// Encode returns the item's value.
func (s *PastState) Encode() []byte {
	e := make(encoder, 0, 96+len(s.Lost.Name)+len(s.Target)).bytes(s.Inode.Encode()).uint(uint64(s.Lost.Dir))
	if l := &s.Lost; l.Dir != 0 {
		e = e.uint(l.Pos).string(l.Name).nameChange(l.Added).nameChange(l.Removed).uint(uint64(l.How))
	}
	if s.HasTruncation() {
		e = e.bytes(s.Truncation.Encode())
	}
	return e.string(s.Target).uint(uint64(s.Origin.Ino)).uint(uint64(s.Origin.Version)).bool(s.XattrsDropped)
}

// ParsePastState is the inverse of Key and Encode.
func ParsePastState(k Key, p []byte) (s PastState, err error) {
	d := decoder{rest: p}
	s.Ino, s.Until = Ino(k.ID), Seq(k.A)
	s.Inode, err = ParseInode(d.bytes())
	if err != nil {
		return s, err
	}
	l := &s.Lost
	l.Dir = Ino(d.uint())
	if l.Dir != 0 {
		l.Pos, l.Name, l.Added, l.Removed = d.uint(), d.string(), d.nameChange(), d.nameChange()
		how := d.uint()
		l.How = Removal(how)
		d.require(isName(l.Name) && l.Removed.Seq == s.Until && how <= uint64(Replaced))
	}
	if s.HasTruncation() {
		s.Truncation, err = ParseTruncation(d.bytes())
		d.require(err == nil)
	}
	s.Target, s.Origin, s.XattrsDropped = d.string(), Label{Ino(d.uint()), DataVersion(d.uint())}, d.bool()
	d.require(s.Ino != 0 && s.Until != 0 && k.B == 0)
	return s, d.done("past state of an inode")
}

func isName(name string) bool {
	return name != "" && len(name) <= MaxName && !strings.ContainsAny(name, "/\x00")
}

// A PastName is the value of a TypePastName item. It leads from a name in a directory to the
// PastState in which an inode lost that name, and says nothing that the PastState does not.
type PastName struct {
	Ino Ino
	// Since and Until are when the inode gained the name, and when it lost it.
	Since, Until Seq
}

// PastNameKey returns the key of a TypePastName item.
func (n *NameKey) PastNameKey(dir Ino, name string, until Seq) Key {
	return Key{Zone: ZoneHistory, ID: uint64(dir), Type: TypePastName, A: n.Key(dir, TypeName, name).A, B: uint64(until)}
}

// PastName returns the item that a state with a lost name implies.
func (n *NameKey) PastName(s *PastState) (Key, PastName) {
	return n.PastNameKey(s.Lost.Dir, s.Lost.Name, s.Until), PastName{Ino: s.Ino, Since: s.Lost.Added.Seq, Until: s.Until}
}

// Encode returns the item's value.
func (p PastName) Encode() []byte {
	return make(encoder, 0, 16).uint(uint64(p.Ino)).uint(uint64(p.Until - p.Since))
}

// ParsePastName is the inverse of Encode.
func ParsePastName(k Key, p []byte) (PastName, error) {
	d := decoder{rest: p}
	n := PastName{Ino: Ino(d.uint()), Since: Seq(k.B - d.uint()), Until: Seq(k.B)}
	d.require(n.Ino != 0)
	return n, d.done("past name")
}

// A PastXattr is the value of a TypePastXattr item: an xattr as it was until an operation changed it, or deleted its inode.
type PastXattr struct {
	Xattr
	// Absent is set if the operation added it.
	Absent bool
}

// PastXattrKey returns the key of a TypePastXattr item.
func (n *NameKey) PastXattrKey(i Ino, name string, until Seq) Key {
	return Key{Zone: ZoneHistory, ID: uint64(i), Type: TypePastXattr, A: n.Key(i, TypeXattr, name).A, B: uint64(until)}
}

// Encode returns the item's value.
func (x PastXattr) Encode() []byte { return encoder(x.Xattr.Encode()).bool(x.Absent) }

// ParsePastXattr is the inverse of Encode. Value is a part of p.
func ParsePastXattr(p []byte) (PastXattr, error) {
	d := decoder{rest: p}
	x := PastXattr{Xattr{Name: d.string(), Value: d.bytes()}, d.bool()}
	d.require(x.Name != "" && len(x.Name) <= MaxName)
	return x, d.done("past xattr")
}

// Until returns the Seq of the operation that left an item of ZoneHistory.
func (k Key) Until() Seq {
	if k.Type == TypePastState {
		return Seq(k.A)
	}
	return Seq(k.B)
}
