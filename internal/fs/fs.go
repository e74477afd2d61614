package fs

import (
	"context"
	"sync"

	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An FS is the file system as one node sees it. Its files are reached through a Session.
type FS struct {
	// Config is the volume's configuration.
	Config Config
	// Deletions expires the records of deleted files.
	Deletions *changes.Expirer

	store  *inode.Store
	trash  *trash.Table
	agents Agents

	stopJobs context.CancelFunc
	jobsDone sync.WaitGroup
}

// New returns the file system over a store, which it connects to the agents. Close it before the node.
func New(store *inode.Store, agents Agents) *FS {
	fs := &FS{Deletions: changes.NewExpirer(store), store: store, trash: trash.New(store), agents: agents}
	fs.Config = Config{fs}
	store.Connect(agents, fs.Deletions)
	ctx, stop := context.WithCancel(store.Node.Context())
	fs.stopJobs = stop
	for _, c := range fs.jobs() {
		fs.jobsDone.Go(func() { fs.repeat(ctx, c) })
	}
	return fs
}

// Close stops the background work.
func (fs *FS) Close() {
	fs.stopJobs()
	fs.jobsDone.Wait()
}

// Agents is how the file system reaches the archive agents.
type Agents interface {
	inode.Agent
	// StageFiles brings whole files online. There is one entry of failures for each.
	StageFiles(ctx context.Context, inos []format.Ino) (failures []error, err error)
}
