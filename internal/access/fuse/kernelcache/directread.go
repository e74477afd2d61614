package kernelcache

import (
	"context"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// SaveDirectRead comes before the reply to a read that goes past the page cache.
//
// For such a read the kernel takes hold of the pages of the caller's buffer, and later copies the
// reply into them. A notification drops a page even so. If the buffer is a shared mapping of a
// file in this mount, the bytes would then reach no file, and no call would fail.
//
// Any descriptor that is open for writing reads in that way, though its program did not ask for
// that. So SaveDirectRead looks for such a buffer, and writes the bytes to the mapped file itself.
func (m *Mappings) SaveDirectRead(ctx context.Context, in *gofuse.ReadIn, data []byte) error {
	// With O_DIRECT the request may be asynchronous, and its thread in some other call by now.
	if in.Flags&unix.O_DIRECT != 0 || len(data) == 0 || m.pages.storableFiles.Load() == 0 {
		return nil
	}
	t := proc.Thread(in.Pid)
	mappings := t.SharedMappings(m.kernel.conn.Device())
	if len(mappings) == 0 {
		return nil
	}
	for _, b := range t.ReadBuffers(in.Offset, uint64(len(data))) {
		for _, mapped := range mappings {
			from, to := max(b.Start, mapped.Start), min(b.End, mapped.End)
			if from >= to {
				continue
			}
			if err := m.saveStore(ctx, mapped.Ino, data[from-b.Start:to-b.Start], mapped.Offset+from-mapped.Start); err != nil {
				return err
			}
		}
		data = data[b.End-b.Start:]
	}
	return nil
}

// saveStore writes bytes as write-back would have.
func (m *Mappings) saveStore(ctx context.Context, ino format.Ino, data []byte, offset uint64) (err error) {
	m.mu.Lock()
	f := m.mappable[ino]
	m.mu.Unlock()
	if f == nil {
		return nil // Another thread has unmapped it.
	}
	pages := PagesOf(offset, uint64(len(data)))
	m.pages.Bypass(ino, f, pages, func() {
		// A revocation may still be writing these pages back, and the write below does not wait for
		// one to end. Without this, the old bytes could land on top of the new.
		m.pages.Drop(ino, f, pages)
		_, err = m.session.Write(ctx, ino, data, offset, fs.WriteOptions{
			WriteBack: true, Reservation: m.ReservationOf(f),
			OpenedProtected: true, // The mapping's descriptor is not known, and may be newer than the file's flags.
		})
	})
	return err
}
