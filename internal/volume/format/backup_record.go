package format

// A BackupRecord is an inode in a metadata backup: all but its contents.
type BackupRecord struct {
	Ino Ino
	// Names is empty, and so is the rest, if the inode has been deleted.
	Names []Link
	Inode
	Target  string
	Xattrs  []Xattr
	Aliases []Alias
	// Truncation is set if the inode has FlagOfflineTruncated.
	Truncation Truncation
	// Items is all that a record of NoIno has.
	Items []Item
}

// NoIno is a number that no inode gets. Its records in a backup carry items that belong to no
// one inode's present state. To a build that does not know them, each says that it was deleted.
const NoIno Ino = 2

// An Item is a key with its value.
type Item struct {
	Key   Key
	Value []byte
}

// A Link is one of an inode's names.
type Link struct {
	Dir  Ino
	Pos  uint64
	Name string
	// Added is zero on a volume with no history.
	Added NameChange
}

// An Alias says that objects hold a version of the file under another label.
type Alias struct {
	Version DataVersion
	Origin  Label
}

// Encode returns the record's row.
func (r *BackupRecord) Encode() []byte {
	e := make(encoder, 0, 128).uint(uint64(r.Ino)).uint(uint64(len(r.Names)))
	if len(r.Names) == 0 {
		for _, it := range r.Items {
			e = e.key(it.Key).bytes(it.Value)
		}
		return e
	}
	for _, l := range r.Names {
		e = e.uint(uint64(l.Dir)).uint(l.Pos).string(l.Name)
	}
	e = e.bytes(r.Inode.Encode()).string(r.Target).uint(uint64(len(r.Xattrs)))
	for _, x := range r.Xattrs {
		e = e.string(x.Name).bytes(x.Value)
	}
	e = e.uint(uint64(len(r.Aliases)))
	for _, a := range r.Aliases {
		e = e.uint(uint64(a.Version)).uint(uint64(a.Origin.Ino)).uint(uint64(a.Origin.Version))
	}
	if r.HasTruncation() {
		e = e.bytes(r.Truncation.Encode())
	}
	var added encoder
	for _, l := range r.Names {
		added = added.nameChange(l.Added)
	}
	return e.unlessZero(added)
}

// ParseBackupRecord is the inverse of Encode. The values of xattrs and items are parts of p.
func ParseBackupRecord(p []byte) (r BackupRecord, err error) {
	d := decoder{rest: p}
	r.Ino = Ino(d.uint())
	d.require(r.Ino != 0)
	for range d.count() {
		l := Link{Dir: Ino(d.uint()), Pos: d.uint(), Name: d.string()}
		d.require(l.Dir != 0 && isName(l.Name))
		r.Names = append(r.Names, l)
	}
	for r.Ino == NoIno && len(r.Names) == 0 && len(d.rest) > 0 {
		r.Items = append(r.Items, Item{d.key(), d.bytes()})
	}
	if len(r.Names) == 0 || d.bad {
		return r, d.done("record of an inode")
	}
	r.Inode, err = ParseInode(d.bytes())
	if err != nil {
		return r, err
	}
	r.Target = d.string()
	for range d.count() {
		r.Xattrs = append(r.Xattrs, Xattr{d.string(), d.bytes()})
	}
	for range d.count() {
		r.Aliases = append(r.Aliases, Alias{DataVersion(d.uint()), Label{Ino(d.uint()), DataVersion(d.uint())}})
	}
	if r.HasTruncation() {
		r.Truncation, err = ParseTruncation(d.bytes())
		if err != nil {
			return r, err
		}
	}
	for i := range r.Names {
		r.Names[i].Added = d.nameChange()
	}
	return r, d.done("record of an inode")
}
