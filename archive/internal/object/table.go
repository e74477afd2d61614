package object

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// MaxTable is the longest table, in bytes.
	MaxTable = 16 << 20
	// MaxPath is the longest path in a table. Of a longer one, the end is kept.
	MaxPath = 64 << 10
	// MaxEntries is the most entries in a table.
	MaxEntries = 1 << 14
	// RunCost is the most that a run adds to a table.
	RunCost = 2 * binary.MaxVarintLen64
)

// ErrMalformed marks bytes that are not an object.
var ErrMalformed = errors.New("the object's table is missing or damaged")

// A Table describes an object without the help of the volume.
type Table struct {
	// Volume gives the inode numbers their meaning.
	Volume  [16]byte
	Entries []Entry
}

// An Entry is a stretch of a file, and the file as it was when that was read.
type Entry struct {
	Ino            format.Ino
	Path           string
	Size           uint64
	Mode, UID, GID uint32
	Mtime          time.Time
	// Changed is the file's place in the index of data changes.
	Changed format.Seq
	// Part has only Version, Start, End, Last, At, Runs, Sums and SumState.
	Part format.Part
}

// Encode returns the bytes that end the object: the table and the footer.
func (t *Table) Encode() []byte {
	p := binary.AppendUvarint(bytes.Clone(t.Volume[:]), uint64(len(t.Entries)))
	var entry []byte
	for i := range t.Entries {
		entry = t.Entries[i].Append(entry[:0])
		p = append(binary.AppendUvarint(p, uint64(len(entry))), entry...)
	}
	return withFooter(p, tableMagic)
}

// Append appends the entry as a table has it.
func (e *Entry) Append(p []byte) []byte {
	path := e.Path[max(0, len(e.Path)-MaxPath):]
	for _, n := range [...]uint64{
		uint64(e.Ino), uint64(e.Part.Version), e.Size, uint64(e.Mode), uint64(e.UID), uint64(e.GID),
		uint64(e.Mtime.Unix()), uint64(e.Mtime.Nanosecond()), e.Part.Start, e.Part.End, e.Part.At, uint64(len(e.Part.Runs)),
	} {
		p = binary.AppendUvarint(p, n)
	}
	for _, r := range e.Part.Runs {
		p = binary.AppendUvarint(binary.AppendUvarint(p, r.Offset), r.Length)
	}
	p = binary.AppendUvarint(append(binary.AppendUvarint(p, uint64(len(path))), path...), uint64(e.Changed))
	if e.Part.Sums == "" && e.Part.SumState == "" {
		return p
	}
	p = append(binary.AppendUvarint(p, uint64(len(e.Part.Sums))), e.Part.Sums...)
	return append(binary.AppendUvarint(p, uint64(len(e.Part.SumState))), e.Part.SumState...)
}

// ReadTable reads the table of an object of the given size that holds file data.
func ReadTable(r io.ReaderAt, size int64) (*Table, error) {
	tail, err := ReadTail(r, size)
	if err == nil && tail.Table == nil {
		err = ErrMalformed
	}
	return tail.Table, err
}

func parseTable(p []byte) (*Table, error) {
	d, t := decoder{rest: p}, &Table{}
	copy(t.Volume[:], d.take(uint64(len(t.Volume))))
	for count := d.upTo(MaxEntries); count > 0 && !d.bad; count-- {
		e, err := ParseEntry(d.take(d.upTo(MaxTable)))
		t.Entries, d.bad = append(t.Entries, e), d.bad || err != nil
	}
	if d.bad {
		return nil, ErrMalformed
	}
	return t, nil
}

// ParseEntry is the inverse of Append.
func ParseEntry(p []byte) (Entry, error) {
	d := decoder{rest: p}
	e := d.entry()
	if !d.bad {
		return e, nil
	}
	return Entry{}, ErrMalformed
}

func (d *decoder) entry() Entry {
	const any32, any64 = 1<<32 - 1, 1<<64 - 1
	e := Entry{
		Ino: format.Ino(d.upTo(any64)), Part: format.Part{Version: format.DataVersion(d.upTo(any64))}, Size: d.upTo(format.MaxFileSize),
		Mode: uint32(d.upTo(any32)), UID: uint32(d.upTo(any32)), GID: uint32(d.upTo(any32)),
		Mtime: time.Unix(int64(d.upTo(any64)), int64(d.upTo(1e9-1))),
	}
	e.Part.Start, e.Part.End, e.Part.At = d.upTo(e.Size), d.upTo(e.Size), d.upTo(any64)
	e.Part.Last = e.Part.End == e.Size
	for count := d.upTo(format.MaxRuns); count > 0 && !d.bad; count-- {
		e.Part.Runs = append(e.Part.Runs, format.Run{Offset: d.upTo(e.Size), Length: d.upTo(e.Size)})
	}
	e.Path, e.Changed = string(d.take(d.upTo(MaxPath))), format.Seq(d.upTo(any64))
	if len(d.rest) > 0 {
		sums, ok := digest.ParseSums(d.take(d.upTo(MaxTable)))
		e.Part.Sums, d.bad = sums, d.bad || !ok
		e.Part.SumState = digest.State(d.take(d.upTo(MaxTable)))
	}
	named := e.Part
	named.Repo = "any" // a table does not say where it is kept
	d.bad = d.bad || !named.Valid()
	return e
}
