package localtree

import (
	"cmp"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Read implements tree.Tree.
func (l *Tree) Read(wants []tree.Want, buf []byte) ([]tree.Piece, error) {
	c := cursor{Tree: l}
	defer c.close()
	pieces, at := make([]tree.Piece, len(wants)), uint64(0)
	for i := range wants {
		p := &pieces[i]
		p.At, p.Next = at, wants[i].End
		if err := c.read(&wants[i], p, buf[at:]); err != nil {
			*p = tree.Piece{Err: err}
		}
		at += tree.WholeBlocks(tree.LengthOf(p.Runs))
	}
	return pieces, nil
}

func (c *cursor) read(w *tree.Want, p *tree.Piece, buf []byte) error {
	dir, name, err := c.seek(w.Path)
	if err != nil {
		return err
	}
	fd, err := openToRead(dir, name, 0)
	if errors.Is(err, unix.ELOOP) {
		return tree.ErrChanged
	} else if err != nil {
		return err
	}
	defer unix.Close(fd)
	sparse, err := checkStamp(fd, w)
	if err != nil || w.Offset == w.End {
		return err
	}
	if !sparse {
		p.Add(format.Run{Offset: w.Offset, Length: w.End - w.Offset}, uint64(len(buf)))
	} else if err := findRuns(fd, w, p, uint64(len(buf))); err != nil {
		return err
	}
	err = tree.EachRun(p.Runs, buf, func(p []byte, offset uint64) error { return fullIO(unix.Pread, fd, p, offset) })
	// A write during the read would leave the buffer with parts of two versions.
	_, changed := checkStamp(fd, w)
	return cmp.Or(changed, err)
}

// checkStamp also reports whether a file may have holes.
func checkStamp(fd int, w *tree.Want) (sparse bool, err error) {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return false, err
	}
	if stampOf(&st) != w.Stamp || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return false, tree.ErrChanged
	}
	// In a large file, the blocks of its metadata could make up for a hole.
	return st.Blocks*512 < st.Size || st.Size > 1<<20, nil
}

// findRuns widens the data to whole blocks.
func findRuns(fd int, w *tree.Want, p *tree.Piece, room uint64) error {
	for at := w.Offset; at < w.End; {
		data, err := unix.Seek(fd, int64(at), unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || err == nil && uint64(data) >= w.End {
			return nil
		}
		hole := int64(w.End)
		if errors.Is(err, unix.EINVAL) { // the file system cannot tell
			data, err = int64(at), nil
		} else if err == nil {
			hole, err = unix.Seek(fd, data, unix.SEEK_HOLE)
		}
		if err != nil {
			return err
		}
		from := max(at, uint64(data)/tree.Block*tree.Block)
		at = min(tree.WholeBlocks(uint64(max(hole, data+1))), w.End)
		if !p.Add(format.Run{Offset: from, Length: at - from}, room) {
			return nil
		}
	}
	return nil
}
