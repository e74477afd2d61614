package format

import (
	"syscall"
	"time"
)

// Limits of the format.
const (
	MaxName     = 255
	MaxSymlink  = 4095
	MaxXattr    = 64 << 10
	MaxFileSize = 1<<63 - 1
)

// DataVersion counts the changes to a file's contents, from 1.
type DataVersion uint64

// FileType is the S_IFMT part of a mode.
type FileType uint32

// The types that the file system itself tells apart.
const (
	Regular   FileType = syscall.S_IFREG
	Directory FileType = syscall.S_IFDIR
	Symlink   FileType = syscall.S_IFLNK
)

var typeNames = map[FileType]string{
	Regular: "file", Directory: "directory", Symlink: "symlink", syscall.S_IFIFO: "fifo",
	syscall.S_IFSOCK: "socket", syscall.S_IFCHR: "char", syscall.S_IFBLK: "block",
}

// Valid reports whether Linux has such a type.
func (t FileType) Valid() bool { return typeNames[t] != "" }

func (t FileType) String() string { return typeNames[t] }

func (e encoder) fileType(t FileType) encoder { return e.uint(uint64(t >> 12)) }

func (d *decoder) fileType() FileType {
	v := d.uint()
	d.require(v < 16 && FileType(v<<12).Valid())
	return FileType(v << 12)
}

// InodeFlags are bits of an inode.
type InodeFlags uint32

const (
	// FlagXattrs is set once an inode has had an xattr. Without it, none is looked for.
	FlagXattrs InodeFlags = 1 << iota
	// FlagTruncating is set while extents past the size are still to be freed.
	FlagTruncating
	// FlagDeleted is set once an inode has lost its last name. It never gets another.
	FlagDeleted
	// FlagFreeing is set once an orphan is partly freed. It cannot be opened again.
	FlagFreeing
	// FlagRestored is set on a file whose parts may have an Origin.
	FlagRestored
	// FlagPinned keeps a file from being released.
	FlagPinned
	// FlagNamespaceRoot is set on the top directory of the namespace that its tag
	// names.
	FlagNamespaceRoot
	// FlagCrossNamespace is set on a file that had several names when a namespace came
	// to hold one of them. The others may lie outside that namespace.
	FlagCrossNamespace
	// FlagImmutable forbids every change by a user, as chattr +i does.
	FlagImmutable
	// FlagAppend forbids every change by a user but additions, as chattr +a does.
	FlagAppend
)

// Protection is the flags that chattr sets. They need FeatureFileFlags.
const Protection = FlagImmutable | FlagAppend

// An Inode is the value of a TypeInode item.
type Inode struct {
	Mode, UID, GID, Nlink, Rdev uint32
	Flags                       InodeFlags
	Size                        uint64
	Ctime, Mtime, Atime, Btime  time.Time

	// The inode's places in the change indexes; 0 where it has none.
	MetaSeq, DataSeq Seq

	DataVersion DataVersion
	// ArchivedVersion is the newest version with a whole copy; 0 if none.
	ArchivedVersion DataVersion

	OnlineBlocks, OfflineBlocks uint64

	// Namespace is the inode's tag: the namespace that it lies in. An id that the
	// volume no longer lists means the same as 0, which is none. A tag means nothing
	// in another volume.
	Namespace NamespaceID

	// ReleasableSeq is the file's place among those that can be released, or 0 if it
	// cannot be; see ReleasableKey.
	ReleasableSeq Seq

	// OutsideVersion is the newest version for whose copy an outside agent has vouched; 0 if none.
	OutsideVersion DataVersion

	// Intent is the last notice of writes in place to a regular file. It means nothing in another volume.
	Intent Intent

	// Retention says whether the inode may be changed.
	Retention Retention

	fixity boundFixity

	// BadBlocks and UnsettledBlocks count those of OnlineBlocks whose extents have that Condition.
	BadBlocks, UnsettledBlocks uint64
}

// onlyOutside reports whether the only copy of the current contents is an outside agent's.
func (i *Inode) onlyOutside() bool {
	return i.OutsideVersion != 0 && i.OutsideVersion == i.DataVersion && i.ArchivedVersion != i.DataVersion
}

// HeldOutside reports whether the file has offline blocks that only an outside agent can stage.
func (i *Inode) HeldOutside() bool { return i.OfflineBlocks > 0 && i.ReliesOnOutside() }

// NamespaceID names a namespace for as long as it keeps its folder. It is never reused.
type NamespaceID uint64

const maxNamespaceID = 1<<62 - 1

// Type returns the type part of the mode.
func (i *Inode) Type() FileType { return FileType(i.Mode & syscall.S_IFMT) }

// Protectable reports whether the inode is of a type that may have the flags of Protection.
func (i *Inode) Protectable() bool { return i.Type() == Regular || i.Type() == Directory }

// Encode returns the item's value.
func (i *Inode) Encode() []byte {
	e := make(encoder, 0, 64).
		uint(uint64(i.Mode)).uint(uint64(i.UID)).uint(uint64(i.GID)).uint(uint64(i.Nlink)).
		uint(uint64(i.Rdev)).uint(uint64(i.Flags)).uint(i.Size).
		time(i.Ctime, time.Unix(0, 0)).time(i.Mtime, i.Ctime).time(i.Atime, i.Ctime).time(i.Btime, i.Ctime).
		uint(uint64(i.MetaSeq)).uint(uint64(i.DataSeq)).
		uint(uint64(i.DataVersion)).uint(uint64(i.ArchivedVersion)).
		uint(i.OnlineBlocks).uint(i.OfflineBlocks).uint(uint64(i.Namespace))
	if fixity := i.Fixity(); !fixity.Verified.IsZero() || i.BadBlocks != 0 || i.UnsettledBlocks != 0 {
		e = e.uint(uint64(i.ReleasableSeq)).uint(uint64(i.OutsideVersion)).wholeIntent(i.Intent).bytes(i.Retention.encode()).fixity(fixity)
		return e.unlessZero(encoder(nil).uint(i.BadBlocks).uint(i.UnsettledBlocks))
	}
	if retention := i.Retention.encode(); retention != nil {
		return e.uint(uint64(i.ReleasableSeq)).uint(uint64(i.OutsideVersion)).wholeIntent(i.Intent).bytes(retention)
	}
	hasIntent := i.Intent != Intent{}
	if i.ReleasableSeq != 0 || i.OutsideVersion != 0 || hasIntent {
		e = e.uint(uint64(i.ReleasableSeq))
	}
	if i.OutsideVersion != 0 || hasIntent {
		e = e.uint(uint64(i.OutsideVersion))
	}
	if hasIntent {
		e = e.intent(i.Intent)
	}
	return e
}

// ParseInode is the inverse of Encode.
func ParseInode(p []byte) (Inode, error) {
	d := decoder{rest: p}
	i := Inode{
		Mode: d.uint32(), UID: d.uint32(), GID: d.uint32(), Nlink: d.uint32(),
		Rdev: d.uint32(), Flags: InodeFlags(d.uint32()), Size: d.uint(), Ctime: d.time(time.Unix(0, 0)),
	}
	i.Mtime, i.Atime, i.Btime = d.time(i.Ctime), d.time(i.Ctime), d.time(i.Ctime)
	i.MetaSeq, i.DataSeq = Seq(d.uint()), Seq(d.uint())
	i.DataVersion, i.ArchivedVersion = DataVersion(d.uint()), DataVersion(d.uint())
	i.OnlineBlocks, i.OfflineBlocks = d.uint(), d.uint()
	i.Namespace, i.ReleasableSeq, i.OutsideVersion = NamespaceID(d.uint()), Seq(d.uint()), DataVersion(d.uint())
	i.Intent = d.intent()
	i.Retention = d.retention()
	i.SetFixity(d.fixity())
	i.BadBlocks, i.UnsettledBlocks = d.uint(), d.uint()
	d.require(i.Type().Valid() && i.Size <= MaxFileSize && i.Namespace <= maxNamespaceID)
	return i, d.done("inode")
}
