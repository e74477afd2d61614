package volumetree

import (
	"cmp"
	"errors"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// piecesAtOnce bounds the locks that one read holds.
const piecesAtOnce = 64

// Read implements lane.Volume. Offline data comes from the repos, and is not staged.
func (v *Tree) Read(wants []tree.Want, buf []byte) ([]tree.Piece, error) {
	c := cursor{Tree: v}
	pieces, at := make([]tree.Piece, len(wants)), uint64(0)
	var reads []filedata.ReadRequest
	var owners []int // of reads, in wants
	for i := range wants {
		p := &pieces[i]
		p.At, p.Next = at, wants[i].End
		version, err := c.planRead(&wants[i], p, uint64(len(buf))-at)
		if err != nil {
			*p = tree.Piece{Err: readError(err)}
		}
		for _, r := range p.Runs {
			for from := r.Offset; from < r.End(); from = reads[len(reads)-1].End() {
				run := format.Run{Offset: from, Length: min(r.End()-from, inode.MaxIO-from%inode.MaxIO)}
				reads = append(reads, filedata.ReadRequest{Ino: format.Ino(wants[i].Ino), Version: version, Run: run, ForUser: true})
				owners = append(owners, i)
			}
		}
		at += tree.WholeBlocks(tree.LengthOf(p.Runs))
	}
	if err := v.fill(reads, buf, func(i int) uint64 { return wants[owners[i]].Size }); err != nil {
		return nil, err
	}
	for i, r := range reads {
		p := &pieces[owners[i]]
		p.Err = cmp.Or(p.Err, readError(r.Err))
		// Whole blocks are sent, and what was not read into them may be another user's bytes.
		if r.Err != nil {
			clear(r.Data)
		}
		clear(r.Data[len(r.Data):tree.WholeBlocks(r.Length)])
	}
	return pieces, nil
}

func readError(err error) error {
	if errors.Is(err, inode.ErrVersionMoved) || errors.Is(err, syscall.ESTALE) {
		return tree.ErrChanged
	}
	return err
}

// planRead finds the runs to read, and the version that they belong to. The stamp has the inode
// number, so once it matches, the inode that the caller named is the one that the session allowed.
func (c *cursor) planRead(w *tree.Want, p *tree.Piece, room uint64) (format.DataVersion, error) {
	if w.Offset > w.End || w.End > w.Size || w.Offset%tree.Block != 0 || w.End%tree.Block != 0 && w.End != w.Size {
		return 0, syscall.EINVAL
	}
	ino, err := c.resolve(w.Path)
	if err == nil {
		err = c.session.Permitted(c.ctx, ino, inode.MayRead)
	}
	for at := w.Offset; err == nil; {
		ranges, a, err := c.session.Ranges(c.ctx, ino, at)
		if a.Ino != 0 && stampOfAttr(&a) != w.Stamp {
			return 0, tree.ErrChanged
		}
		for _, r := range ranges {
			at = min(r.Offset+r.Length, w.End)
			if r.Offset >= at || !p.Add(format.Run{Offset: r.Offset, Length: at - r.Offset}, room) {
				return a.DataVersion, err
			}
			if len(p.Runs) > format.MaxRuns {
				p.Next = at
				return a.DataVersion, err
			}
		}
		if err != nil || len(ranges) == 0 || at == w.End {
			return a.DataVersion, err
		}
	}
	return 0, err
}

// fill reads from the device, and then from the repos what is offline. size gives that of the file of a read.
func (v *Tree) fill(reads []filedata.ReadRequest, buf []byte, size func(int) uint64) error {
	for some := range slices.Chunk(reads, piecesAtOnce) {
		if err := filedata.ReadBatch(v.ctx, v.inodes, buf, some); err != nil {
			return err
		}
		for _, r := range some {
			buf = buf[tree.WholeBlocks(r.Length):]
		}
	}
	v.repos.Fill(reads, size)
	return nil
}
