// Package transfer copies and compares trees in parallel.
//
// The engine runs in scoutctl, between two Trees. A Local makes system calls as
// the user. A Volume runs in scoutd, checks the user's permissions itself, and is
// reached through a Remote. So scoutd never opens a local path for a caller.
//
// A Tree names files by their paths from its root, and follows no symlink.
//
// A copy keeps no record outside its destination. A file gets its name only once
// it is whole, with its attributes, so one with the source's size and time is
// done. A large file is filled under a temporary name, with a note of its source
// and of the chunks that are finished. Hard links and the attributes of
// directories come last, and every run redoes what they lack. What must wait for
// a later phase goes to a spool, so memory does not grow with the tree.
package transfer

import (
	"encoding/binary"
	"errors"
	"path"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// pageEntries and pageBytes bound a list of entries.
	pageEntries, pageBytes = 256, 2 << 20
	// maxPath bounds a path, and so the depth of a walk.
	maxPath = 2 * syscall.PathMax
	// maxBuffer is the most data in one call.
	maxBuffer = 32 << 20
	// maxChunks bounds the note of a partial file.
	maxChunks = 4096
	// stampSize is the length of the hash of its source with which that note starts.
	stampSize = 16
	block     = blockdev.BlockSize
)

var errChanged error = Fault{syscall.ESTALE, "it changed while it was being read; run again once it is at rest"}

var errReplaced = errors.New("it was replaced meanwhile; run the copy again")

// A Tree is one side of a job. It is safe for concurrent use. A call for many
// files gives each its own Fault; its error means that the tree is out of reach.
type Tree interface {
	// List passes a directory's entries whose names start with prefix, a page at a time.
	List(dir, prefix string, each func([]Entry)) error
	// Stat describes the first of some paths, up to a page.
	Stat(paths []string) ([]Entry, error)
	// Read puts the data of each want in the next whole blocks of buf, as far as that goes.
	Read(wants []Want, buf []byte) ([]Piece, error)
	// Apply makes changes, in order.
	Apply(changes []Change, data []byte) ([]Fault, error)

	// Begin opens the partial copy of a file. One with the same stamp goes on.
	Begin(e *Entry, stamp [stampSize]byte, chunks int) (Partial, error)
	// Write fills some runs of a partial file with the bytes of data.
	Write(id uint64, runs []format.Run, data []byte) error
	// Mark notes that a chunk is finished. No crash keeps the note and loses the chunk.
	Mark(id uint64, chunk int) error
	// End closes a partial file and, if it is whole, gives it its attributes and its name.
	End(id uint64, whole bool) error

	// Sync returns once all changes are durable.
	Sync() error
}

// A Time is cheaper to send than a time.Time, and can be compared with ==.
type Time struct{ Sec, Nsec int64 }

func timeOf(t time.Time) Time { return Time{t.Unix(), int64(t.Nanosecond())} }

func (t Time) time() time.Time { return time.Unix(t.Sec, t.Nsec) }

// A Stamp is what any change to a file changes.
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
	// Stored is set for a file with offline data, and sorts as the archive holds it.
	Stored string
	// Lost is set by Stat if some of that data is known to be in no copy that can be read.
	Lost  bool
	Fault Fault
}

func (e *Entry) kind() format.FileType { return format.FileType(e.Mode & syscall.S_IFMT) }

func (e *Entry) regular() bool { return e.kind() == format.Regular }

func (e *Entry) directory() bool { return e.kind() == format.Directory }

func (e *Entry) absent() bool { return e.Fault.Errno == syscall.ENOENT }

// identity is the same for all names of one inode.
func (e *Entry) identity() string {
	return string(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, e.Dev), e.Ino))
}

// weight is at least what an entry adds to a message.
func (e *Entry) weight() int {
	n := 200 + len(e.Path) + len(e.Target)
	for _, x := range e.Xattrs {
		n += 8 + len(x.Name) + len(x.Value)
	}
	return n
}

func statPage(paths []string, describe func(string) Entry) (page []Entry) {
	for size := 0; len(page) < min(len(paths), pageEntries) && size < pageBytes; {
		e := describe(paths[len(page)])
		page, size = append(page, e), size+e.weight()
	}
	return page
}

// A Want is a stretch of a file that must still have a stamp. It starts on a block.
type Want struct {
	Path string
	Stamp
	Offset, End uint64
}

// A Piece is what was read for a Want: all that is not a hole, up to Next.
type Piece struct {
	// At is where the bytes of the runs begin in the buffer.
	At    uint64
	Runs  []format.Run
	Next  uint64
	Fault Fault
}

// add appends as much of a run as there is room for, and reports whether that was all.
func (p *Piece) add(r format.Run, room uint64) bool {
	if last := len(p.Runs) - 1; last >= 0 && p.Runs[last].End() == r.Offset {
		r, p.Runs = format.Run{Offset: p.Runs[last].Offset, Length: p.Runs[last].Length + r.Length}, p.Runs[:last]
	}
	fits := min(r.Length, room-lengthOf(p.Runs))
	if fits > 0 {
		p.Runs = append(p.Runs, format.Run{Offset: r.Offset, Length: fits})
	}
	if fits < r.Length {
		p.Next = r.Offset + fits
	}
	return fits == r.Length
}

func lengthOf(runs []format.Run) (n uint64) {
	for _, r := range runs {
		n += r.Length
	}
	return n
}

// bytesOf returns the bytes of some runs that begin at a place in data, or EINVAL.
func bytesOf(data []byte, at uint64, runs []format.Run) ([]byte, error) {
	end := at
	for _, r := range runs {
		if end > uint64(len(data)) || r.Length > uint64(len(data))-end {
			return nil, syscall.EINVAL
		}
		end += r.Length
	}
	if len(runs) == 0 {
		return nil, nil
	}
	return data[at:end], nil
}

// eachAt passes each run with its bytes of data.
func eachAt(runs []format.Run, data []byte, fn func(p []byte, offset uint64) error) error {
	for _, r := range runs {
		if err := fn(data[:r.Length], r.Offset); err != nil {
			return err
		}
		data = data[r.Length:]
	}
	return nil
}

func wholeBlocks(n uint64) uint64 { return (n + block - 1) / block * block }

// A Verb is a kind of Change.
type Verb uint8

// The verbs. Make and Link take the name from anything but a directory.
const (
	Make   Verb = iota
	Update      // the attributes of the inode Ino
	Link        // to the file at Target
	Remove
)

// A Change is something to do to the file that its Entry names.
type Change struct {
	Verb Verb
	Entry
	// At and Runs say where the contents of a new regular file are, as in a Piece.
	At   uint64
	Runs []format.Run
}

// A Partial is a large file that is being filled.
type Partial struct {
	ID uint64
	// Done has a byte for each chunk, which is not 0 if that is finished.
	Done []byte
	// InOrder means that the file has no chunks, and must be written in order, from From on.
	InOrder bool
	From    uint64
}

// A Fault is an error that can be sent. The zero Fault is none.
type Fault struct {
	Errno syscall.Errno
	Text  string
}

func faultOf(err error) Fault {
	if err == nil {
		return Fault{}
	}
	errno, _ := errors.AsType[syscall.Errno](err)
	text := err.Error()
	return Fault{errno, text[:min(len(text), 500)]}
}

func (f Fault) Error() string { return f.Text }

func (f Fault) Unwrap() error { return f.Errno }

func (f Fault) err() error {
	if f == (Fault{}) {
		return nil
	}
	return f
}

// split returns a path's directory and its last name. The root has neither.
func split(p string) (dir, name string) {
	dir, name = path.Split(p)
	return strings.TrimSuffix(dir, "/"), name
}

func join(dir, name string) string {
	if dir == "" || name == "" {
		return dir + name
	}
	return dir + "/" + name
}
