package fs

import (
	"context"
	"sync"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/devscrub"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/fs/settings"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An FS is the file system as one node sees it. Its files are reached through a Session.
type FS struct {
	// Audit is the log of administrative acts.
	Audit audit.Log
	// Config is the volume's configuration.
	Config *settings.Config
	// Deletions expires the records of deleted files.
	Deletions *changes.Expirer
	// History expires the history.
	History *history.Expirer
	// Retention moves the volume's clock on, and begins and ends the retention that is due.
	Retention *retention.Keeper
	// Device verifies and heals the file data on the device.
	Device *devscrub.Scrubber

	store *inode.Store
	trash *trash.Table

	stopJobs context.CancelFunc
	jobsDone sync.WaitGroup
}

// New returns the file system over a store, which it connects to the agents. Close it before the node.
func New(store *inode.Store, agents inode.Agent) *FS {
	fs := &FS{Audit: audit.New(store), Deletions: changes.NewExpirer(store), Retention: retention.NewKeeper(store), Device: devscrub.New(store), store: store, trash: trash.New(store)}
	fs.Config = settings.New(store, fs.followPath, fs.Retention)
	fs.History = history.NewExpirer(history.New(store))
	store.Connect(agents, reclaimer{fs.Deletions, fs.History})
	store.Node.SetMerge(func(tx *node.Tx, ino format.Ino, changes []txn.Change) error {
		return store.Merge(tx, ino, changes, filedata.Merge)
	})
	ctx, stop := context.WithCancel(store.Node.Context())
	fs.stopJobs = stop
	for _, j := range fs.jobs() {
		fs.jobsDone.Go(func() { fs.repeat(ctx, j) })
	}
	return fs
}

// A reclaimer is the inode.MetaReclaimer of all records that may expire early.
type reclaimer struct {
	deletions *changes.Expirer
	history   *history.Expirer
}

func (r reclaimer) Steps() uint64 { return r.deletions.Steps() + r.history.Steps() }

func (r reclaimer) MakeRoom(ctx context.Context, steps uint64) bool {
	r.deletions.MakeRoom(ctx)
	if r.Steps() == steps {
		r.history.MakeRoom(ctx)
	}
	return r.Steps() != steps
}

// Close stops the background work.
func (fs *FS) Close() {
	fs.stopJobs()
	fs.jobsDone.Wait()
}

// Sync makes all that the node has done so far durable. It gives EIO, once, if a write to any file has been lost.
func (fs *FS) Sync(ctx context.Context) error {
	if err := fs.store.Node.Commits.Sync(ctx); err != nil {
		return err
	}
	return fs.store.Node.Sharing.Losses.ReportAny()
}
