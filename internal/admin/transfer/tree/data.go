package tree

import (
	"syscall"

	"github.com/scout-archive/scout/internal/volume/format"
)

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
// If it was not, Next becomes the first offset that was left out.
func (p *Piece) Add(r format.Run, room uint64) bool {
	if last := len(p.Runs) - 1; last >= 0 && p.Runs[last].End() == r.Offset {
		r = format.Run{Offset: p.Runs[last].Offset, Length: p.Runs[last].Length + r.Length}
		p.Runs = p.Runs[:last]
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

// LengthOf returns the bytes in some runs.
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

// WholeBlocks rounds a number of bytes up to a multiple of Block.
func WholeBlocks(n uint64) uint64 { return (n + Block - 1) / Block * Block }
