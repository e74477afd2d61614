package filedata

import (
	"context"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A ReadRequest is up to MaxIO bytes of one version of a file, from the start of a block.
type ReadRequest struct {
	Ino     format.Ino
	Version format.DataVersion
	format.Run
	// ForUser is for bytes that will not stand as the file's archive copy. As for any
	// other reader, exposed blocks that there is no room to move are read where they are.
	ForUser bool

	// Data and Err are the result of ReadPieces.
	Data []byte
	Err  error
}

// A transfer is blocks of the device that belong at a place in the buffer.
type transfer struct {
	blockdev.Extent
	into    uint64 // in blocks
	request *ReadRequest
}

// ReadBatch is Read with a Version, for many files at once: those that lie end
// to end on the device cost one request. Each piece takes the next whole blocks
// of buf. Pieces are best sorted by inode. A failure of one spares the others.
func ReadBatch(ctx context.Context, s *inode.Store, buf []byte, pieces []ReadRequest) error {
	if err := readTogether(ctx, s, buf, pieces); err != nil {
		return err
	}
	for i := range pieces {
		p := &pieces[i]
		if _, mustMove := errors.AsType[needMove](p.Err); mustMove {
			p.Err = readExposed(ctx, s, p)
		}
	}
	return nil
}

func readExposed(ctx context.Context, s *inode.Store, p *ReadRequest) error {
	opts := ReadOptions{Version: p.Version}
	_, _, err := readOnce(ctx, s, p.Ino, p.Data, p.Offset, opts)
	if p.ForUser && errors.Is(err, errCannotMove) {
		opts.unmoved = true
		_, _, err = readOnce(ctx, s, p.Ino, p.Data, p.Offset, opts)
	}
	return err
}

func readTogether(ctx context.Context, s *inode.Store, buf []byte, pieces []ReadRequest) error {
	return s.Do(ctx, node.Reading, func(o inode.Op) error {
		for i := range pieces {
			if err := o.Lock(inode.Key(pieces[i].Ino), lock.Read); err != nil {
				return err
			}
		}
		var transfers []transfer
		var used uint64
		for i := range pieces {
			p := &pieces[i]
			if p.Length > inode.MaxIO || p.Offset%blockdev.BlockSize != 0 || used+inode.BlocksTo(p.Length) > uint64(len(buf))/blockdev.BlockSize {
				return syscall.EINVAL
			}
			p.Data = buf[used*blockdev.BlockSize:][:p.Length]
			transfers, p.Err = planRequest(o, transfers, p, used)
			used += inode.BlocksTo(p.Length)
		}
		runTransfers(o, buf, transfers)
		return nil
	})
}

func planRequest(o inode.Op, transfers []transfer, p *ReadRequest, into uint64) ([]transfer, error) {
	in, err := o.LoadVersion(p.Ino, p.Version, lock.Read)
	if err != nil {
		return transfers, err
	}
	if p.Offset > in.Size || p.End() > in.Size {
		return transfers, syscall.EINVAL
	}
	o.MarkVersionSeen(p.Ino) // this version has now been seen; see prepareOverwrite
	m, err := Map(o, in, p.Offset/blockdev.BlockSize, inode.BlocksTo(p.End()))
	if err != nil {
		return transfers, err
	}
	if err := m.requireUnexposed(); err != nil {
		return transfers, err
	}
	planned := transfers
	for _, e := range m.Extents() {
		switch skip := e.Start - m.start; e.State {
		case format.Written:
			planned = append(planned, transfer{e.Blocks(), into + skip, p})
		case format.Offline:
			return transfers, ErrOffline
		default:
			clear(p.Data[skip*blockdev.BlockSize : min((skip+e.Count)*blockdev.BlockSize, p.Length)])
		}
	}
	return planned, nil
}

func runTransfers(o inode.Op, buf []byte, transfers []transfer) {
	read := func(t transfer) error {
		return o.Data.Read(buf[t.into*blockdev.BlockSize:][:t.Count*blockdev.BlockSize], t.Start, datapath.Exact)
	}
	for len(transfers) > 0 {
		joined, n := transfers[0], 1
		for ; n < len(transfers) && transfers[n].Start == joined.End() && transfers[n].into == joined.into+joined.Count; n++ {
			joined.Count += transfers[n].Count
		}
		if read(joined) != nil {
			// One bad block must not keep its neighbours from the archive.
			for _, t := range transfers[:n] {
				if err := read(t); err != nil {
					t.request.Err = err
				}
			}
		}
		transfers = transfers[n:]
	}
}
