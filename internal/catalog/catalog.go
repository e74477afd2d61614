// Package catalog is the archive's records in the volume. Each kind has a package below
// this one, whose functions are operations of package inode. They check no permissions:
// agents use them, and a user reaches them only through an fs.Session or scoutd's own checks.
//
// An agent makes a copy in this order:
//
//	Objects.Begin         before the repo sees the id
//	filedata.ReadBatch    for the bytes
//	Objects.MarkStored    once the repo has made the object durable
//	Copies.AddPart        for each entry of the object
//	Objects.End
//	Copies.Seal           once the file has all its copies; this allows Residency.Release
//
// Only the first waits for a commit. Commits keep their order, so a crash leaves
// some first steps done, and any agent can go on from there.
package catalog

import (
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/catalog/residency"
	"github.com/scout-archive/scout/internal/catalog/stagequeue"
	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
)

// A Catalog is all of the archive's records in one volume.
type Catalog struct {
	Objects    *objects.Table
	Copies     *copies.Table
	Residency  *residency.Table
	Backup     *backup.Table
	Backlog    *backlog.Backlog
	StageQueue *stagequeue.Queue
	Trash      *trash.Table
	Audit      audit.Log
	History    *history.Table

	store *inode.Store
}

// New returns the records as one node sees them.
func New(store *inode.Store) *Catalog {
	c := &Catalog{
		Objects:    objects.New(store),
		Backup:     backup.New(store),
		Backlog:    backlog.New(store),
		StageQueue: stagequeue.New(store),
		Trash:      trash.New(store),
		Audit:      audit.New(store),
		History:    history.New(store),
		store:      store,
	}
	c.Copies = copies.New(store, c.Objects)
	c.Residency = residency.New(store, c.Copies)
	return c
}
