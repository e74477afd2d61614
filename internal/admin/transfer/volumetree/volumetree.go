package volumetree

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Options say for whom a Volume works, and how.
type Options struct {
	Caller inode.Caller
	// ReadOnly, if set, is asked before each change. Its answer may change during a copy.
	ReadOnly func() bool
	// Offline sends the contents of new files straight to the repos.
	Offline bool
}

func (o Options) isReadOnly() bool { return o.ReadOnly != nil && o.ReadOnly() }

// A Tree is a whole volume as one user may use it. It trusts none of its arguments.
type Tree struct {
	Options
	ctx     context.Context
	stop    context.CancelFunc
	client  *member.Member
	session fs.Session
	repos   *archive.Direct

	partials tree.Handles[partialFile]

	mu     sync.Mutex
	leases map[string]func()
}

// Open returns a tree that works until ctx ends.
func Open(ctx context.Context, c *member.Member, o Options) *Tree {
	ctx, stop := context.WithCancel(ctx)
	return &Tree{
		Options: o, ctx: ctx, stop: stop, client: c, session: c.Files.Session(o.Caller, inode.Batch),
		repos: archive.NewDirect(ctx, c), leases: map[string]func(){},
	}
}

// Close gives up the partial files and the claims. No other call may be running.
func (v *Tree) Close() {
	for p := range v.partials.All() {
		p.abandon()
	}
	for _, release := range v.leases {
		release()
	}
	v.stop()
	v.repos.Wait()
}

// A cursor remembers the directory of the last path, for the length of one call.
type cursor struct {
	*Tree
	dir string
	ino format.Ino
}

// seek returns a path's last name in its directory, if the user may search all above that.
func (c *cursor) seek(path string) (inode.Place, error) {
	parent, name := tree.Split(path)
	if len(path) > tree.MaxPath {
		return inode.Place{}, syscall.ENAMETOOLONG
	}
	if c.ino == 0 || parent != c.dir {
		ino, err := pathwalk.ResolveIno(c.ctx, c.session, parent)
		if err != nil {
			return inode.Place{}, err
		}
		c.dir, c.ino = parent, ino
	}
	return inode.Place{Dir: c.ino, Name: name}, nil
}

func (c *cursor) resolve(path string) (format.Ino, error) {
	at, err := c.seek(path)
	if err != nil || path == "" {
		return at.Dir, err
	}
	e, err := c.session.LookupName(c.ctx, at.Dir, at.Name)
	return e.Ino, err
}

func stampOfAttr(a *inode.Attr) tree.Stamp {
	return tree.Stamp{Ino: uint64(a.Ino), Size: a.Size, Mtime: tree.TimeOf(a.Mtime), Ctime: tree.TimeOf(a.Ctime)}
}

func (v *Tree) describe(ino format.Ino, path string, err error) tree.Entry {
	var d fs.Description
	if err == nil {
		d, err = v.session.Copier().Describe(v.ctx, ino)
	}
	if errors.Is(err, syscall.ESTALE) {
		err = syscall.ENOENT
	}
	if err != nil {
		return tree.Entry{Path: path, Err: err}
	}
	e := tree.Entry{
		Path: path, Stamp: stampOfAttr(&d.Attr), Mode: d.Mode, UID: d.UID, GID: d.GID, Nlink: d.Nlink, Rdev: d.Rdev,
		Atime: tree.TimeOf(d.Atime), Target: d.Target, Xattrs: d.Xattrs,
	}
	if d.OfflineBytes > 0 {
		e.ArchiveOrder = string(binary.BigEndian.AppendUint64(d.First.Object[:], d.First.At))
	}
	return e
}

// Stat implements Tree.
func (v *Tree) Stat(paths []string) ([]tree.Entry, error) {
	c := cursor{Tree: v}
	page := tree.StatPage(paths, func(path string) tree.Entry {
		ino, err := c.resolve(path)
		return v.describe(ino, path, err)
	})
	v.markLost(page)
	return page, nil
}

// markLost looks up what the catalogue knows of the offline files' copies.
func (v *Tree) markLost(page []tree.Entry) {
	var offline []*tree.Entry
	var inos []format.Ino
	for i := range page {
		if page[i].ArchiveOrder != "" {
			offline = append(offline, &page[i])
			inos = append(inos, format.Ino(page[i].Ino))
		}
	}
	if len(inos) == 0 {
		return
	}
	found, err := v.client.Catalog.Copies.Assess(v.ctx, inos)
	for i, e := range offline {
		if err != nil {
			e.Err = fmt.Errorf("look up its copies: %w", err)
		} else {
			e.Lost = found[i].Damage == copies.DamageDataLost
		}
	}
}

// ListPage returns the entries after a position, and where to go on; 0 at the end.
func (v *Tree) ListPage(dir, prefix string, after uint64) (page []tree.Entry, next uint64, err error) {
	ino, err := (&cursor{Tree: v}).resolve(dir)
	if err != nil {
		return nil, 0, err
	}
	names, err := v.session.ReadDir(v.ctx, ino, after, tree.PageEntries)
	size := 0
	for i, name := range names {
		if strings.HasPrefix(name.Name, prefix) {
			if e := v.describeName(ino, name, tree.Join(dir, name.Name)); !e.IsAbsent() {
				page, size = append(page, e), size+e.WireSize()
			}
		}
		if size >= tree.PageBytes || i == tree.PageEntries-1 {
			return page, name.Pos, err
		}
	}
	return page, 0, err
}

func (v *Tree) describeName(dir format.Ino, name format.Dirent, path string) tree.Entry {
	e := v.describe(name.Ino, path, nil)
	if e.IsAbsent() { // Another file may have been renamed onto the name.
		now, err := v.session.LookupName(v.ctx, dir, name.Name)
		return v.describe(now.Ino, path, err)
	}
	return e
}

// Sync makes all nodes' changes durable, since other workers' count as done. After
// an offline copy it stores the namespace, which the repos need to give the files back.
func (v *Tree) Sync() error {
	if err := v.client.Node.Leader.SyncAll(v.ctx); err != nil || !v.Offline || v.isReadOnly() {
		return err
	}
	return v.repos.BackUpMetadata()
}

// Err returns why the node has left the volume, or nil while it is a member.
func (v *Tree) Err() error { return v.client.Err() }
