package tree

import (
	"encoding/binary"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A Time is like a time.Time, but can be compared with ==.
type Time struct{ Sec, Nsec int64 }

// TimeOf converts a time.Time.
func TimeOf(t time.Time) Time { return Time{t.Unix(), int64(t.Nanosecond())} }

// Time undoes TimeOf.
func (t Time) Time() time.Time { return time.Unix(t.Sec, t.Nsec) }

// A Stamp is what any change to a file changes. A partial file's note has a hash of
// how it prints, so a change to its fields would keep copies from being resumed.
type Stamp struct {
	Ino, Size    uint64
	Mtime, Ctime Time
}

// An Entry describes a file of any type.
type Entry struct {
	Path string
	Stamp
	Dev                         uint64
	Mode, UID, GID, Nlink, Rdev uint32
	Atime                       Time
	Target                      string
	// Xattrs is sorted by name.
	Xattrs []format.Xattr
	// ArchiveOrder is set for a file with offline data, and sorts as the archive holds it.
	ArchiveOrder string
	// Lost is set by Stat if some of that data, or a bad block, is known to be in no copy that can be read.
	Lost bool
	// Err says why the file could not be described.
	Err error
}

// Type returns the type of the file.
func (e *Entry) Type() format.FileType { return format.FileType(e.Mode & syscall.S_IFMT) }

// IsRegular reports whether the file is a regular one.
func (e *Entry) IsRegular() bool { return e.Type() == format.Regular }

// IsDir reports whether the file is a directory.
func (e *Entry) IsDir() bool { return e.Type() == format.Directory }

// IsAbsent reports whether the file is known not to exist. Any other error leaves that open.
func (e *Entry) IsAbsent() bool { return Errno(e.Err) == syscall.ENOENT }

// InodeKey is the same for all names of one inode.
func (e *Entry) InodeKey() string {
	return string(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, e.Dev), e.Ino))
}

// DataSize is the most that reading an entry can give.
func (e *Entry) DataSize() uint64 {
	if !e.IsRegular() {
		return 0
	}
	return e.Size
}

// WireSize is about the most that an entry adds to a message.
func (e *Entry) WireSize() int {
	n := 200 + len(e.Path) + len(e.Target)
	for _, x := range e.Xattrs {
		n += 8 + len(x.Name) + len(x.Value)
	}
	return n
}

// Want asks for a stretch of the file as it was when it was described.
func (e *Entry) Want(from, to uint64) Want {
	return Want{Path: e.Path, Stamp: e.Stamp, Offset: from, End: to}
}

// StatPage describes the first of some paths, until the page is full.
func StatPage(paths []string, describe func(string) Entry) (page []Entry) {
	for size := 0; len(page) < min(len(paths), PageEntries) && size < PageBytes; {
		e := describe(paths[len(page)])
		page = append(page, e)
		size += e.WireSize()
	}
	return page
}

// PathsOf returns the paths of some entries.
func PathsOf(page []Entry) []string {
	paths := make([]string, len(page))
	for i := range page {
		paths[i] = page[i].Path
	}
	return paths
}
