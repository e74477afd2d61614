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

// A ReadRequest asks for up to MaxIO bytes of one version of a file, from the start of a block.
type ReadRequest struct {
	Ino     format.Ino
	Version format.DataVersion
	format.Run
	// ForUser is for bytes that will not stand as the file's archive copy. As for any
	// other reader, exposed blocks that there is no room to move are read where they are.
	ForUser bool

	// Data and Err are the result of ReadBatch.
	Data []byte
	Err  error
}

// ReadBatch is Read with a Version, for many files at once: those that lie end
// to end on the device cost one read. Each request takes the next whole blocks
// of buf. Requests are best sorted by inode. A failure of one spares the others.
func ReadBatch(ctx context.Context, s *inode.Store, buf []byte, requests []ReadRequest) error {
	if err := readTogether(ctx, s, buf, requests); err != nil {
		return err
	}
	for i := range requests {
		r := &requests[i]
		_, mustMove := errors.AsType[needMove](r.Err)
		_, mayHeal := errors.AsType[*datapath.BadBlockError](r.Err)
		if mustMove || mayHeal {
			r.Err = readAlone(ctx, s, r)
		}
	}
	return nil
}

// readAlone is for a request whose blocks must be moved or healed first.
func readAlone(ctx context.Context, s *inode.Store, r *ReadRequest) error {
	opts := ReadOptions{Version: r.Version}
	_, _, err := readOnce(ctx, s, r.Ino, r.Data, r.Offset, opts)
	if r.ForUser && errors.Is(err, errCannotMove) {
		opts.unmoved = true
		_, _, err = readOnce(ctx, s, r.Ino, r.Data, r.Offset, opts)
	}
	return err
}

func readTogether(ctx context.Context, s *inode.Store, buf []byte, requests []ReadRequest) error {
	return s.Do(ctx, node.Reading, func(o inode.Op) error {
		for i := range requests {
			if err := o.Lock(inode.Key(requests[i].Ino), lock.Read); err != nil {
				return err
			}
		}
		var transfers []datapath.Transfer
		var used uint64
		for i := range requests {
			r := &requests[i]
			if r.Length > inode.MaxIO || r.Offset%blockdev.BlockSize != 0 || used+inode.BlocksTo(r.Length) > uint64(len(buf))/blockdev.BlockSize {
				return syscall.EINVAL
			}
			r.Data = buf[used*blockdev.BlockSize:][:r.Length]
			transfers, r.Err = planRequest(o, transfers, r, used)
			used += inode.BlocksTo(r.Length)
		}
		o.Data.ReadMany(buf, transfers)
		return nil
	})
}

func planRequest(o inode.Op, transfers []datapath.Transfer, r *ReadRequest, into uint64) ([]datapath.Transfer, error) {
	in, err := o.LoadVersion(r.Ino, r.Version, lock.Read)
	if err != nil {
		return transfers, err
	}
	if r.Offset > in.Size || r.End() > in.Size {
		return transfers, syscall.EINVAL
	}
	o.MarkVersionSeen(r.Ino) // this version has now been seen; see version.go
	m, err := readMapping(o, in, r.Offset/blockdev.BlockSize, inode.BlocksTo(r.End()))
	if err != nil {
		return transfers, err
	}
	if err := m.requireUnexposed(); err != nil {
		return transfers, err
	}
	planned := transfers
	for _, e := range m.extents() {
		switch skip := e.Start - m.start; e.State {
		case format.Written:
			planned = append(planned, datapath.Transfer{File: dataFile(in), Extent: e, Into: into + skip, Err: &r.Err})
		case format.Offline:
			return transfers, ErrOffline
		default:
			clear(r.Data[skip*blockdev.BlockSize : min((skip+e.Count)*blockdev.BlockSize, r.Length)])
		}
	}
	return planned, nil
}
