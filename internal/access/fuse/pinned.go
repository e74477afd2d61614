package fuse

import (
	"context"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// For a read that goes past the page cache, the kernel pins the pages of the caller's buffer
// and later copies the reply into them. A notification drops a page even if it is pinned.
// If the buffer is a shared mapping, the bytes would then reach no file, and no call would fail.
//
// Any descriptor that is open for writing reads in that way, though its program did not
// ask for that. So the mount looks for such a buffer, and writes the bytes to the mapped file itself.

// saveToMappings comes before the reply to a direct read.
func (fsys *fileSystem) saveToMappings(ctx context.Context, in *gofuse.ReadIn, data []byte) error {
	// With O_DIRECT the request may be asynchronous, and its thread in some other call by now.
	if in.Flags&unix.O_DIRECT != 0 || len(data) == 0 || fsys.kernel.storable.Load() == 0 {
		return nil
	}
	t := proc.Thread(in.Pid)
	mappings := t.SharedMappings(fsys.kernel.conn.Device())
	if len(mappings) == 0 {
		return nil
	}
	for _, b := range t.ReadBuffers(in.Offset, uint64(len(data))) {
		for _, m := range mappings {
			from, to := max(b.Start, m.Start), min(b.End, m.End)
			if from >= to {
				continue
			}
			if err := fsys.saveStore(ctx, m.Ino, data[from-b.Start:to-b.Start], m.Offset+from-m.Start); err != nil {
				return err
			}
		}
		data = data[b.End-b.Start:]
	}
	return nil
}

// saveStore writes bytes as write-back would have.
func (fsys *fileSystem) saveStore(ctx context.Context, ino format.Ino, data []byte, offset uint64) (err error) {
	k := fsys.kernel
	k.mu.Lock()
	f := k.mappable[ino]
	k.mu.Unlock()
	if f == nil {
		return nil // Another thread has unmapped it.
	}
	pages := pagesOf(offset, uint64(len(data)))
	k.bypassPages(ino, f, pages, func() {
		// A loss may still be writing these pages back, and write-back does not wait for a loss to end.
		k.dropPages(ino, f, pages)
		_, err = fsys.ownSession().Write(ctx, ino, data, offset, fs.WriteOptions{
			WriteBack: true, Reservation: fsys.reservationOf(f),
			OpenedProtected: true, // The mapping's descriptor is not known, and may be newer than the file's flags.
		})
	})
	return err
}
