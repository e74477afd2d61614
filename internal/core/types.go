package core

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock/filelock"
)

type (
	// VolumeID identifies a volume.
	VolumeID = blockdev.VolumeID
	// Ino is an inode number. It is never reused.
	Ino = format.Ino
	// FileType is the type part of a mode.
	FileType = format.FileType
	// DataVersion counts the changes to a regular file's contents.
	DataVersion = format.DataVersion
	// Attr is the attributes of an inode.
	Attr = posix.Attr
	// State says where a regular file's contents are.
	State = posix.State
	// AttrChange lists attributes to set.
	AttrChange = posix.AttrChange
	// Spec describes a new inode.
	Spec = posix.Spec
	// Dirent is one name in a directory.
	Dirent = posix.Dirent
	// Place is a name in a directory, as one end of a rename.
	Place = posix.Place
	// RenameMode says what a rename does about a name that exists.
	RenameMode = posix.RenameMode
	// Caller is the user on whose behalf a call runs. The zero Caller is root.
	Caller = posix.Caller
	// Permission is some of the rwx bits.
	Permission = posix.Permission
	// ReadOptions vary a read.
	ReadOptions = posix.ReadOptions
	// WriteOptions vary a write.
	WriteOptions = posix.WriteOptions
	// Written says what a write did.
	Written = posix.Written
	// Allocation is a call of fallocate(2).
	Allocation = posix.Allocation
	// Range is a run of a file's bytes that is not a hole.
	Range = posix.Range
	// FileLock is a flock, fcntl or OFD lock.
	FileLock = filelock.Lock
	// Loss is rights over some inodes that the node is about to give up.
	Loss = node.Loss
	// Epoch orders answers and losses.
	Epoch = node.Epoch
)

const (
	// Root is the root directory.
	Root = format.RootIno
	// BlockSize is the unit in which files take space.
	BlockSize = blockdev.BlockSize
	// MaxIO is the most that one Read or Write moves.
	MaxIO = posix.MaxIO
)

// File types.
const (
	Regular   = format.Regular
	Directory = format.Directory
	Symlink   = format.Symlink
)

// States of a regular file.
const (
	StateNew      = posix.StateNew
	StateModified = posix.StateModified
	StateArchived = posix.StateArchived
	StatePartial  = posix.StatePartial
	StateOffline  = posix.StateOffline
)

// Modes of Rename.
const (
	RenameReplace   = posix.RenameReplace
	RenameNoReplace = posix.RenameNoReplace
	RenameExchange  = posix.RenameExchange
	RenameWhiteout  = posix.RenameWhiteout
)

// Permissions.
const (
	MayExecute = posix.MayExecute
	MayWrite   = posix.MayWrite
	MayRead    = posix.MayRead
)

// Types of FileLock.
const (
	Unlock    = filelock.Unlock
	Shared    = filelock.Shared
	Exclusive = filelock.Exclusive
)

var (
	// ErrVersionMoved means that a file's contents are no longer the version named.
	ErrVersionMoved = posix.ErrVersionMoved
	// ErrNoCopy means that a file's current contents are not in the archive.
	ErrNoCopy = posix.ErrNoCopy
	// ErrOffline means that a range cannot be read without staging it.
	ErrOffline = posix.ErrOffline
	// ErrCursorExpired means that deletions after a cursor are no longer on record.
	ErrCursorExpired = posix.ErrCursorExpired
	// ErrNoAgent means that a call needs an archive agent and none is running.
	ErrNoAgent = node.ErrNoAgent
)
