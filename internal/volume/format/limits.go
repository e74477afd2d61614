package format

import "time"

// Permissions is some of the six permissions of a namespace.
type Permissions uint8

// The permissions.
const (
	ReadMeta Permissions = 1 << iota
	WriteMeta
	ReadData
	WriteData
	UnlinkData
	TruncateData

	AllPermissions Permissions = 1<<iota - 1
)

// A Namespace is a folder with its own permissions.
type Namespace struct {
	ID                 NamespaceID
	Name, Path         string
	Interactive, Batch Permissions
	// Tagged is set once all that the folder holds has the tag.
	Tagged bool
	// PathDirs has the directory for each name in Path. It is empty until they all
	// exist.
	PathDirs []Ino
	// Retain, unless 0, is how long each file is retained once it has been left alone for RetainAfter.
	Retain, RetainAfter time.Duration
}

// Folder returns the namespace's own directory, or 0 if that is not yet known.
func (n *Namespace) Folder() Ino {
	if len(n.PathDirs) == 0 {
		return 0
	}
	return n.PathDirs[len(n.PathDirs)-1]
}

// A Quota is the limits of one account.
type Quota struct {
	Account Account
	Max     Usage
}

// Limits is the value of ItemLimits: the configuration's namespaces and quotas,
// in the form that operations need.
type Limits struct {
	Namespaces []Namespace
	Quotas     []Quota
	// EachUser and EachGroup apply to those with no Quota, other than id 0.
	EachUser, EachGroup Usage
	// Revision rises with each change that a kernel's cache could hide. Announced
	// catches up with it once all mounts have dropped their caches.
	Revision, Announced uint64
}

// Encode returns the item's value.
func (l *Limits) Encode() []byte {
	e := encoder(nil).uint(l.Revision).uint(l.Announced).usage(l.EachUser).usage(l.EachGroup).uint(uint64(len(l.Quotas)))
	for _, q := range l.Quotas {
		e = e.uint(uint64(q.Account.Kind())).uint(q.Account.ID()).usage(q.Max)
	}
	e = e.uint(uint64(len(l.Namespaces)))
	for i := range l.Namespaces {
		e = e.bytes(l.Namespaces[i].encode())
	}
	return e
}

func (n *Namespace) encode() []byte {
	e := encoder(nil).uint(uint64(n.ID)).string(n.Name).string(n.Path).
		uint(uint64(n.Interactive)).uint(uint64(n.Batch)).bool(n.Tagged).uint(uint64(len(n.PathDirs)))
	for _, dir := range n.PathDirs {
		e = e.uint(uint64(dir))
	}
	return e.unlessZero(encoder(nil).uint(uint64(n.Retain)).uint(uint64(n.RetainAfter)))
}

// ParseLimits is the inverse of Encode. No bytes mean no limits.
func ParseLimits(p []byte) (Limits, error) {
	d := decoder{rest: p}
	l := Limits{Revision: d.uint(), Announced: d.uint(), EachUser: d.usage(), EachGroup: d.usage()}
	for count := d.uint(); count > 0 && !d.bad; count-- {
		kind, id := d.uint(), d.uint()
		d.require(kind != 0 && kind <= uint64(NamespaceAccount) && id <= maxNamespaceID)
		l.Quotas = append(l.Quotas, Quota{AccountKind(kind).Account(id), d.usage()})
	}
	for count := d.uint(); count > 0 && !d.bad; count-- {
		n, ok := parseNamespace(d.bytes())
		d.require(ok)
		l.Namespaces = append(l.Namespaces, n)
	}
	return l, d.done("namespaces and quotas")
}

func parseNamespace(p []byte) (Namespace, bool) {
	d := decoder{rest: p}
	n := Namespace{
		ID: NamespaceID(d.uint()), Name: d.string(), Path: d.string(),
		Interactive: Permissions(d.uint()) & AllPermissions, Batch: Permissions(d.uint()) & AllPermissions, Tagged: d.bool(),
	}
	for count := d.uint(); count > 0 && !d.bad; count-- {
		dir := Ino(d.uint())
		d.require(dir > RootIno)
		n.PathDirs = append(n.PathDirs, dir)
	}
	n.Retain, n.RetainAfter = d.duration(), d.duration()
	d.require(n.ID != 0 && n.ID <= maxNamespaceID && n.Path != "")
	return n, !d.bad
}
