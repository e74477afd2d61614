package kernelcache

import (
	"context"
	"log/slog"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
)

// forever is the timeout of what stays cached until it is invalidated.
const forever = 365 * 24 * time.Hour

// A Cache is the record of what one mount's kernel may have cached. Its own
// methods are those that involve several parts. It is safe for concurrent use.
type Cache struct {
	Kernel      *Notifier
	Inodes      *Inodes
	Names       *Names
	TempIDs     *TempIDs
	Pages       *Pages
	Mappings    *Mappings
	Corrector   *Corrector
	Invalidator *Invalidator

	mu spinlock.Mutex
	// open has the files with handles.
	open map[format.Ino]struct{}
}

// New returns the record of a kernel that knows only the root directory. It can take
// revocations at once; all else must wait for Connect. ctx ends when the mount stops.
func New(ctx context.Context, maxInodes int, log *slog.Logger) *Cache {
	c := &Cache{Kernel: &Notifier{}, open: map[format.Ino]struct{}{}}
	c.Inodes = &Inodes{
		mu: &c.mu, kernel: c.Kernel, maxInodes: maxInodes, canPrune: true,
		known:  map[format.Ino]*inodeState{format.RootIno: {lookups: 1}},
		byName: map[inode.Place]format.Ino{}, dirs: newDirPlaces(),
	}
	c.Names = &Names{
		mu: &c.mu, kernel: c.Kernel, inodes: c.Inodes,
		removing: map[format.Ino]int{}, contended: map[format.Ino]time.Time{},
	}
	c.TempIDs = &TempIDs{
		mu: &c.mu, kernel: c.Kernel, inodes: c.Inodes, names: c.Names,
		issued: map[uint64]struct{}{}, walks: map[proc.Thread]*walk{},
	}
	c.Pages = &Pages{mu: &c.mu, kernel: c.Kernel, inodes: c.Inodes}
	c.Mappings = &Mappings{mu: &c.mu, kernel: c.Kernel, inodes: c.Inodes, pages: c.Pages, mappable: map[format.Ino]*File{}}
	c.Corrector = &Corrector{mu: &c.mu, kernel: c.Kernel, inodes: c.Inodes, pages: c.Pages, ctx: ctx, log: log}
	c.Invalidator = &Invalidator{mu: &c.mu, kernel: c.Kernel, inodes: c.Inodes, names: c.Names, pages: c.Pages}
	return c
}

// Connect must come between the handshake with the kernel and the first request. The session is
// for the reads and writes that the Cache makes by itself, and reservations come from the node's pool.
func (c *Cache) Connect(conn *fusedev.Conn, session fs.Session, n *node.Node) {
	conn.OnReply(c.Corrector.unapplied.replied)
	conn.OnProbe(c.someOpenFiles)
	c.Corrector.unapplied.reportReplies = conn.ReportReplies
	context.AfterFunc(c.Corrector.ctx, c.Corrector.Helper.Close)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.Corrector.session, c.Mappings.session, c.Mappings.node = session, session, n
	c.Kernel.conn, c.Names.timeout = conn, forever
	// Older kernels lack these two notifications. With nothing cached yet, trying them does no harm.
	if conn.IncEpoch() != nil {
		c.Names.timeout = time.Second
	}
	c.Inodes.canPrune = c.Inodes.canPrune && conn.PruneNotify(nil) == nil
}

// OpenFile counts a handle that allows some access. The request that makes the handle must read the
// file's attributes afterwards. Other nodes announce a growth only to nodes that have the file open,
// so one that came between an earlier read and this call would be missed.
func (c *Cache) OpenFile(ino format.Ino, allowed inode.Permission) *File {
	c.mu.Lock()
	defer c.mu.Unlock()
	in := c.Inodes.add(ino)
	if in.file == nil {
		in.file = &File{}
	}
	in.file.count(allowed, 1)
	c.open[ino] = struct{}{}
	if in.file.readWrite > 0 {
		c.Mappings.mappable[ino] = in.file
	}
	return in.file
}

// CloseFile undoes OpenFile.
func (c *Cache) CloseFile(ino format.Ino, allowed inode.Permission) {
	c.mu.Lock()
	defer c.mu.Unlock()
	in := c.Inodes.known[ino]
	f := in.file
	f.count(allowed, -1)
	if f.readWrite == 0 {
		// The kernel writes pages back before it releases a handle, and drops them all for a new mapping.
		f.exclusive = false
		c.Pages.setStorable(f, false)
		f.renewReservation()()
		delete(c.Mappings.mappable, ino)
	}
	if f.handles == 0 {
		delete(c.open, ino)
	}
	if f.readable == 0 {
		f.readers.threads = nil
	}
	c.Inodes.removeIfUnused(ino, in)
}

// someOpenFiles returns a few of the files that have handles, picked at random.
func (c *Cache) someOpenFiles() (inos []uint64) {
	const few = 16
	c.mu.Lock()
	defer c.mu.Unlock()
	for ino := range c.open {
		inos = append(inos, uint64(ino))
		if len(inos) == few {
			break
		}
	}
	return inos
}

// Fill reads some of a file for the page cache, through the caller's session.
//
// Pages that a shared mapping could dirty are read under the write lock, so that only one node
// has them, and with space set aside to write them back. No invalidation reaches the pages of a
// read that is waiting; see Pages.Drop. So if a revocation or a direct change has come since the
// data was read, Fill reads it again. Otherwise the kernel would keep the old bytes for good.
func (c *Cache) Fill(ctx context.Context, session fs.Session, in *gofuse.ReadIn, f *File, opts filedata.ReadOptions, buf []byte) (int, error) {
	ino, r := format.Ino(in.NodeId), &pageRead{Span: PagesOf(in.Offset, uint64(in.Size))}
	var a inode.Attr
	opts.Done = func(read inode.Attr) {
		a = read
		c.Pages.hasData(r, &a)
	}
	c.Corrector.unapplied.reading(&in.InHeader)
	opts.Exclusive = c.Pages.beginFill(f, r, proc.Thread(in.Pid))
	if opts.Exclusive {
		opts.Reservation = c.Mappings.ReservationOf(f)
	}
	for {
		n, err := 0, c.Pages.awaitChanges(ctx, f, r)
		if err == nil {
			n, _, err = session.Read(ctx, ino, buf, in.Offset, opts)
		}
		if err == nil {
			c.Corrector.beforeFillReply(ctx, &a, in.Offset+uint64(len(buf)))
		}
		if c.Pages.endFill(f, r, &a, opts.Exclusive, err != nil) {
			c.Mappings.limitReservation(ino, f, opts.Reservation)
			return n, err
		}
	}
}
