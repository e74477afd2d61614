package tree

import (
	"encoding/binary"
	"path"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// PageEntries and pageBytes bound a list of entries.
	PageEntries, PageBytes = 256, 2 << 20
	// MaxPath bounds a path, and so the depth of a walk.
	MaxPath = 2 * syscall.PathMax
	// MaxBatch is the most files in a call.
	MaxBatch = 4096
	// MaxBuffer is the most data in one call.
	MaxBuffer = 32 << 20
	// MaxChunks bounds the note of a partial file.
	MaxChunks = 4096
	// SourceHashSize is the length of the hash of its source with which that note starts.
	SourceHashSize = 16
	Block          = blockdev.BlockSize
)

// A Tree is one side of a job. It is safe for concurrent use. A call for many
// files gives each an error of its own; the call's error means that the tree is out of reach.
type Tree interface {
	// List passes a directory's entries whose names start with prefix, a page at a time.
	List(dir, prefix string, each func([]Entry)) error
	// Stat describes the first of some paths, up to a page.
	Stat(paths []string) ([]Entry, error)
	// Read puts the data of each want in the next whole blocks of buf, as far as that goes.
	Read(wants []Want, buf []byte) ([]Piece, error)
	// Apply makes changes, in order.
	Apply(changes []Change, data []byte) ([]error, error)

	// Begin opens the partial copy of a file. One with the same stamp goes on.
	Begin(e *Entry, stamp [SourceHashSize]byte, chunks int) (Partial, error)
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

func TimeOf(t time.Time) Time { return Time{t.Unix(), int64(t.Nanosecond())} }

func (t Time) Time() time.Time { return time.Unix(t.Sec, t.Nsec) }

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
	// ArchiveOrder is set for a file with offline data, and sorts as the archive holds it.
	ArchiveOrder string
	// Lost is set by Stat if some of that data is known to be in no copy that can be read.
	Lost bool
	// Err says why the file could not be described.
	Err error
}

func (e *Entry) Type() format.FileType { return format.FileType(e.Mode & syscall.S_IFMT) }

func (e *Entry) IsRegular() bool { return e.Type() == format.Regular }

func (e *Entry) IsDir() bool { return e.Type() == format.Directory }

func (e *Entry) IsAbsent() bool { return Errno(e.Err) == syscall.ENOENT }

// InodeKey is the same for all names of one inode.
func (e *Entry) InodeKey() string {
	return string(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, e.Dev), e.Ino))
}

// WireSize is at least what an entry adds to a message.
func (e *Entry) WireSize() int {
	n := 200 + len(e.Path) + len(e.Target)
	for _, x := range e.Xattrs {
		n += 8 + len(x.Name) + len(x.Value)
	}
	return n
}

func StatPage(paths []string, describe func(string) Entry) (page []Entry) {
	for size := 0; len(page) < min(len(paths), PageEntries) && size < PageBytes; {
		e := describe(paths[len(page)])
		page, size = append(page, e), size+e.WireSize()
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
	At   uint64
	Runs []format.Run
	Next uint64
	Err  error
}

// Add appends as much of a run as there is room for, and reports whether that was all.
func (p *Piece) Add(r format.Run, room uint64) bool {
	if last := len(p.Runs) - 1; last >= 0 && p.Runs[last].End() == r.Offset {
		r, p.Runs = format.Run{Offset: p.Runs[last].Offset, Length: p.Runs[last].Length + r.Length}, p.Runs[:last]
	}
	fits := min(r.Length, room-LengthOf(p.Runs))
	if fits > 0 {
		p.Runs = append(p.Runs, format.Run{Offset: r.Offset, Length: fits})
	}
	if fits < r.Length {
		p.Next = r.Offset + fits
	}
	return fits == r.Length
}

func LengthOf(runs []format.Run) (n uint64) {
	for _, r := range runs {
		n += r.Length
	}
	return n
}

// BytesOf returns the bytes of some runs that begin at a place in data, or EINVAL.
func BytesOf(data []byte, at uint64, runs []format.Run) ([]byte, error) {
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

// EachRun passes each run with its bytes of data.
func EachRun(runs []format.Run, data []byte, fn func(p []byte, offset uint64) error) error {
	for _, r := range runs {
		if err := fn(data[:r.Length], r.Offset); err != nil {
			return err
		}
		data = data[r.Length:]
	}
	return nil
}

func WholeBlocks(n uint64) uint64 { return (n + Block - 1) / Block * Block }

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

// Split returns a path's directory and its last name. The root has neither.
func Split(p string) (dir, name string) {
	dir, name = path.Split(p)
	return strings.TrimSuffix(dir, "/"), name
}

func Join(dir, name string) string {
	if dir == "" || name == "" {
		return dir + name
	}
	return dir + "/" + name
}

// Limits are the sizes that suit a volume's repos.
type Limits struct {
	// PackBelow is the size from which a file has objects of its own, and ChunkSize is the most data in an object.
	PackBelow, ChunkSize uint64
}

// MaxTries is how often an object is written again after its repo has lost a component under it.
const MaxTries = 16

func (e *Entry) Want(from, to uint64) Want {
	return Want{Path: e.Path, Stamp: e.Stamp, Offset: from, End: to}
}

// DataSize is the most that reading an entry can give.
func (e *Entry) DataSize() uint64 {
	if !e.IsRegular() {
		return 0
	}
	return e.Size
}
