package backlog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// pendingPage is how many inodes Pending describes from one snapshot.
	pendingPage = 2000
	// CancelFor is how long a cancelled copy is put off. It is not dropped, or
	// the file would lack it for ever, with nothing to say so.
	CancelFor = 24 * time.Hour
)

// DescribeWithTasks is Describe, with the inodes' tasks.
func (b *Backlog) DescribeWithTasks(ctx context.Context, inos []format.Ino) ([]InodeInfo, error) {
	return b.describeAll(ctx, b.store.ReadLatest, func(s *describer) error {
		for _, ino := range inos {
			if err := s.addWithTask(ino); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *describer) addWithTask(ino format.Ino) error {
	t, err := readTask(s.snap, ino)
	if err != nil {
		return err
	}
	return s.add(*cmp.Or(t, &format.Task{Ino: ino}))
}

// Pending passes, a page at a time, the inodes that may lack a copy: those with
// tasks, and then the files whose changes no agent has seen yet. One that changes
// meanwhile may be missed, or come twice.
func (b *Backlog) Pending(ctx context.Context, each func([]InodeInfo) error) error {
	var cursor format.AgentCursor
	err := b.store.ReadLatest(ctx, func(snap node.Snapshot) (err error) {
		cursor, err = inode.ReadAgentCursor(snap)
		return err
	})
	if err != nil {
		return err
	}
	if err := b.eachTask(ctx, cursor.Position, each); err != nil {
		return err
	}
	return b.eachChange(ctx, cursor.Position, each)
}

// eachTask leaves to eachChange the inodes that have changed since a position.
func (b *Backlog) eachTask(ctx context.Context, since format.Position, each func([]InodeInfo) error) error {
	for from := format.TaskKey(0); ; {
		page, err := b.describeAll(ctx, b.store.Node.ReadCommitted, func(s *describer) error {
			return s.snap.Scan(from, from.EndOfType(), func(k format.Key, value []byte) (bool, error) {
				t, err := format.ParseTask(k, value)
				if err == nil {
					err = s.add(t)
				}
				return len(s.found) < pendingPage, err
			})
		})
		if err != nil || len(page) == 0 {
			return err
		}
		from = format.TaskKey(page[len(page)-1].Task.Ino).Next()
		if err := each(slices.DeleteFunc(page, func(c InodeInfo) bool { return since.Less(c.indexed) })); err != nil {
			return err
		}
	}
}

func (b *Backlog) eachChange(ctx context.Context, since format.Position, each func([]InodeInfo) error) error {
	for found := (changes.Page{Next: changes.Cursor{Position: since, Began: ^format.Seq(0)}, More: true}); found.More; {
		query := changes.Query{After: found.Next, Limit: pendingPage}
		page, err := b.describeAll(ctx, b.store.Node.ReadCommitted, func(s *describer) (err error) {
			found, err = changes.Read(s.snap, query)
			for _, c := range found.Changes {
				if err == nil && c.Type == format.Regular && !c.Deleted {
					err = s.addWithTask(c.Ino)
				}
			}
			return err
		})
		if err == nil {
			err = each(page)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Cancel puts off the copying of files for CancelFor, or until their contents change.
func (b *Backlog) Cancel(ctx context.Context, files []InodeInfo, now time.Time) error {
	for _, c := range files {
		if err := b.Recount(ctx, &c); err != nil {
			return err
		}
		v := c.Requirement(now)
		t := format.Task{Ino: c.Task.Ino, Version: c.Attr.DataVersion, Since: v.Since, Large: c.Task.Large, Cancelled: true}
		t.Due = slices.MaxFunc([]time.Time{v.Due, now.Add(CancelFor)}, time.Time.Compare)
		err := b.edit(ctx, node.Adding, t.Ino, func(old *format.Task) *format.Task {
			if old != nil && old.Stamp != c.Task.Stamp && (old.Version == 0 || old.Version > t.Version) {
				return old // it is about something newer
			}
			return &t
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// A Progress is how much of some files is online, and how much is in the archive.
type Progress struct {
	OnlineFiles, OnlineBytes uint64
	CopiedFiles, CopiedBytes uint64
}

// Progress measures files as of the last commit, and so disturbs no one. Holes count as done.
func (b *Backlog) Progress(ctx context.Context, inos []format.Ino) (g Progress, err error) {
	err = b.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		g = Progress{}
		for _, ino := range inos {
			in, err := inode.Read(snap, ino)
			if err == nil {
				err = g.add(snap, in)
			}
			if err != nil && !errors.Is(err, syscall.ESTALE) {
				return err
			}
		}
		return nil
	})
	return g, err
}

func (g *Progress) add(r inode.Reader, in *inode.Inode) error {
	g.OnlineBytes += in.Size - min(in.Size, in.OfflineBlocks*blockdev.BlockSize)
	if in.OfflineBlocks == 0 {
		g.OnlineFiles++
	}
	if in.ArchivedVersion == in.DataVersion {
		g.CopiedFiles, g.CopiedBytes = g.CopiedFiles+1, g.CopiedBytes+in.Size
		return nil
	}
	return copies.PartsFrom(r, in.Label(), 0, 0, func(p format.Part) bool {
		g.CopiedBytes += p.End - p.Start
		return true
	})
}
