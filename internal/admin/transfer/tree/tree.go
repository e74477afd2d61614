package tree

import (
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// PageEntries and PageBytes bound a list of entries.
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
	// Block is the unit of holes, and of places in a buffer.
	Block = blockdev.BlockSize
)

// A Tree is one side of a job. It is safe for concurrent use. A call for many
// files gives each an error of its own. If the call itself fails, the tree is out of reach.
type Tree interface {
	// List passes a directory's entries whose names start with prefix, a page at a time.
	List(dir, prefix string, each func([]Entry)) error
	// ListPaths passes the paths of all a directory's entries, a page at a time, and describes none.
	ListPaths(dir string, each func([]string)) error
	// Stat describes the first of some paths, up to a page.
	Stat(paths []string) ([]Entry, error)
	// Read puts the data of each want in the next whole blocks of buf, as far as that goes.
	Read(wants []Want, buf []byte) ([]Piece, error)
	// Apply makes changes, in order, and returns an error or nil for each.
	Apply(changes []Change, data []byte) ([]error, error)

	// Begin opens the partial copy of a file. One that was begun for the same source is resumed.
	Begin(e *Entry, source [SourceHashSize]byte, chunks int) (Partial, error)
	// Join opens a partial file that another worker has begun for the same source. Only that one marks and publishes it.
	Join(e *Entry, source [SourceHashSize]byte, chunks int) (Partial, error)
	// Write fills some runs of a partial file with the bytes of data.
	Write(id uint64, runs []format.Run, data []byte) error
	// Mark notes that a chunk is finished. No crash keeps the note and loses the chunk.
	Mark(id uint64, chunk int) error
	// End closes a partial file and, if it is whole, gives it its attributes and its name.
	// Of a file that was joined, it makes the writes durable instead.
	End(id uint64, whole bool) error

	// Sync returns once all changes are durable.
	Sync() error
}

// A Verb is a kind of Change.
type Verb uint8

// The verbs, whose numbers are those of transferpb. Make and Link take the name from anything but a directory.
const (
	Make   Verb = iota
	Update      // the attributes of the inode Ino
	Link        // to the file at Target
	Remove      // an empty directory if the entry is a directory, and otherwise anything else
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

// Limits are the sizes that suit a volume's repos.
type Limits struct {
	// PackBelow is the size from which a file has objects of its own, and ChunkSize is the most data in an object.
	PackBelow, ChunkSize uint64
}

// MaxTries is how often an object is written again after its repo has lost a component under it.
const MaxTries = 16
