package filedata

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/volume/format"
)

func memoryKey(in *inode.Inode) memtier.Key {
	return memtier.Key{Ino: uint64(in.Ino), Version: uint64(in.DataVersion)}
}

// readThrough fills p with a written or offline extent, from the memory tier if
// it can. The reader wants only the bytes of the file between from and to.
func readThrough(o inode.Op, in *inode.Inode, e format.Extent, p []byte, from, to uint64) error {
	tier, start := o.Store.Node.Data.Memory, e.Start*blockdev.BlockSize
	if tier.Get(memoryKey(in), p, start) {
		return nil
	}
	if e.State == format.Offline {
		return ErrOffline
	}
	ticket, wanted := tier.Miss(memoryKey(in), max(from, start), min(to, e.End()*blockdev.BlockSize))
	if !wanted {
		return o.Data.Read(p, e.At, datapath.Ahead)
	}
	return remember(o, in, e, ticket, p)
}

// remember reads an extent into the memory tier, and into p if there is one. It
// goes by a buffer of its own, so that what a caller does to p reaches no other reader.
func remember(o inode.Op, in *inode.Inode, e format.Extent, ticket memtier.Admission, p []byte) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	data := (*buf)[:e.Count*blockdev.BlockSize]
	if err := o.Data.Read(data, e.At, datapath.Exact); err != nil {
		return err
	}
	o.Store.Node.Data.Memory.Put(memoryKey(in), data, e.Start*blockdev.BlockSize, ticket)
	copy(p, data)
	return nil
}

func (m *Mapping) Load(wait bool) error {
	if err := m.requireUnexposed(); err != nil {
		return err
	}
	for _, e := range m.Extents() {
		switch {
		case e.State != format.Written && e.State != format.Offline:
		case m.Op.Store.Node.Data.Memory.Keep(memoryKey(m.File), e.Start*blockdev.BlockSize, e.Count*blockdev.BlockSize):
		case e.State == format.Written:
			if err := remember(m.Op, m.File, e, memtier.Load, nil); err != nil {
				return err
			}
		case wait:
			return m.offlineFrom(e)
		default:
			return ErrOffline
		}
	}
	return nil
}
