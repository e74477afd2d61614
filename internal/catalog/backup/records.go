// Package backup turns inodes into the records of a metadata backup, and for a recovery, turns such records into inodes.
package backup

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Table reads inodes as the records of a metadata backup, and makes inodes from such records.
type Table struct{ store *inode.Store }

// New returns the table of a volume.
func New(store *inode.Store) *Table { return &Table{store} }

const (
	// pageBytes is the most that a page of several inodes holds. Xattrs and names have no limit of their own.
	pageBytes = 16 << 20
	// itemBytes is about what an item takes in a record, beside its value.
	itemBytes = 128
)

// A pageFull says how many records did fit.
type pageFull int

func (pageFull) Error() string { return "the page is full" }

// A Progress says how far a chain of records has come. The zero Progress is its start.
type Progress struct {
	changes.Cursor
	// Horizon is the chain's last, or 0. NextPast is as in format.BackupChain.
	Horizon  format.Seq
	NextPast format.Key
}

// ProgressOf returns where a chain goes on.
func ProgressOf(c *format.BackupChain) Progress {
	return Progress{Cursor: changes.Cursor{Position: c.Position, Began: c.Began}, Horizon: c.Horizon, NextPast: c.NextPast}
}

// A RecordPage is the inodes whose last changes follow a cursor, with their history.
type RecordPage struct {
	Records []format.BackupRecord
	Next    Progress
	// Horizon is set if there were no more. The newest record of each inode, in
	// all the pages from the zero cursor to this one, is then the volume at that time.
	Horizon format.Seq
}

// Records returns up to limit records. The root is its own directory, under the name ".".
func (c *Table) Records(ctx context.Context, after Progress, limit int) (RecordPage, error) {
	if c.store.KeepsHistory() && (after == Progress{} || after.NextPast != format.Key{}) {
		return c.pastPage(ctx, after, limit)
	}
	for {
		page, err := c.recordPage(ctx, after, limit)
		fitted, full := errors.AsType[pageFull](err)
		if !full {
			return page, err
		}
		limit = max(1, int(fitted)*3/4)
	}
}

func (c *Table) recordPage(ctx context.Context, after Progress, limit int) (out RecordPage, err error) {
	err = c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		page, err := changes.Read(snap, changes.Query{After: after.Cursor, Limit: limit})
		if err != nil {
			return err
		}
		out = RecordPage{Next: Progress{Cursor: page.Next, Horizon: after.Horizon}}
		if !page.More {
			out.Horizon, out.Next.Horizon = snap.LastSeq, snap.LastSeq
		}
		var live []format.BackupRecord
		for _, change := range page.Changes {
			if !change.Deleted {
				live = append(live, format.BackupRecord{Ino: change.Ino})
			} else if change.Cursor.Seq > page.Next.Began {
				out.Records = append(out.Records, format.BackupRecord{Ino: change.Ino})
			}
		}
		slices.SortFunc(live, func(a, b format.BackupRecord) int { return cmp.Compare(a.Ino, b.Ino) })
		err = fillRecords(snap, live)
		out.Records = append(out.Records, live...)
		if err != nil || !c.store.KeepsHistory() || len(out.Records) == 0 {
			return err
		}
		past, err := pastOf(snap, out.Records, max(after.Horizon, page.Next.Began))
		out.Records = append(out.Records, past...)
		return err
	})
	return out, err
}

func fillRecords(snap node.Snapshot, records []format.BackupRecord) error {
	size := 0
	err := inode.ScanSpans(snap, len(records), func(i int) (lo, hi format.Key) {
		return inode.Key(records[i].Ino), records[i].Ino.Key(format.TypeXattr, 0, 0).EndOfType()
	}, func(i int, k format.Key, value []byte) error {
		size += itemBytes + len(value)
		if size > pageBytes && len(records) > 1 {
			return pageFull(i)
		}
		return addItem(&records[i], k, value)
	})
	if err != nil {
		return err
	}
	var links []*format.Link
	for i := range records {
		r := &records[i]
		for j := range r.Names {
			links = append(links, &r.Names[j])
		}
		if r.Ino == format.RootIno {
			r.Names = []format.Link{{Dir: r.Ino, Name: "."}}
		}
		if r.Mode == 0 || len(r.Names) == 0 {
			return fmt.Errorf("inode %d is indexed, but is missing or has no name; run scoutctl check: %w", r.Ino, format.ErrMalformed)
		}
		if r.HasTruncation() {
			r.Truncation, err = inode.ReadCut(snap, &inode.Inode{Ino: r.Ino, Inode: r.Inode})
			if err != nil {
				return err
			}
		}
		if r.Flags&format.FlagRestored != 0 {
			r.Aliases, err = aliases(snap, r.Ino)
			if err != nil {
				return err
			}
		}
	}
	return inode.FillNames(snap, links)
}

func addItem(r *format.BackupRecord, k format.Key, value []byte) (err error) {
	switch k.Type {
	case format.TypeInode:
		r.Inode, err = format.ParseInode(value)
		r.ForgetDevice()
	case format.TypeBackref:
		l := format.Link{Dir: format.Ino(k.A), Pos: k.B}
		l.Added, err = format.ParseNameChange(value)
		r.Names = append(r.Names, l)
	case format.TypeSymlink:
		r.Target = string(value)
	case format.TypeXattr:
		var x format.Xattr
		x, err = format.ParseXattr(bytes.Clone(value))
		r.Xattrs = append(r.Xattrs, x)
	}
	return err
}

func aliases(r inode.Reader, ino format.Ino) (all []format.Alias, err error) {
	first := ino.Key(format.TypeCopy, 0, 0)
	err = copies.ScanParts(r, first, first.EndOfType(), func(p format.Part) bool {
		if a := (format.Alias{Version: p.Version, Origin: p.Origin}); p.Origin.Ino != 0 && !slices.Contains(all, a) {
			all = append(all, a)
		}
		return true
	})
	return all, err
}
