package volumetree

import (
	"context"
	"sync"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
)

// Options say for whom a Tree works, and how.
type Options struct {
	Caller inode.Caller
	// ReadOnly, if set, is asked before each change. Its answer may change during a copy.
	ReadOnly func() bool
	// Offline sends the contents of new files straight to the repos.
	Offline bool
}

func (o Options) isReadOnly() bool { return o.ReadOnly != nil && o.ReadOnly() }

// A Tree is a whole volume as one user may use it. It is safe for concurrent use.
type Tree struct {
	opts Options
	ctx  context.Context
	stop context.CancelFunc
	// nodeCtx ends when the node leaves the volume.
	nodeCtx context.Context

	session fs.Session
	// inodes reads the data of many files at once, after session has allowed each.
	inodes  *inode.Store
	copies  *copies.Table
	leader  *node.Link
	cluster *cluster.View
	repos   *archive.Direct

	partials tree.Handles[partialFile]

	mu sync.Mutex // guards leases
	// leases has the function that releases each work lease of the caller.
	leases map[string]func()
}

// Open returns a tree that works until ctx ends.
func Open(ctx context.Context, m *member.Member, o Options) *Tree {
	ctx, stop := context.WithCancel(ctx)
	return &Tree{
		opts: o, ctx: ctx, stop: stop, nodeCtx: m.Node.Context(),
		session: m.Files.Session(o.Caller, inode.Batch), inodes: m.Inodes, copies: m.Catalog.Copies,
		leader: m.Node.Leader, cluster: m.Cluster, repos: archive.NewDirect(ctx, m),
		leases: map[string]func(){},
	}
}

// Close gives up the partial files and the work leases. No other call may be running.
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

// Sync makes the changes of all nodes durable, since the caller counts the files of other
// workers as done. After an offline copy it also brings the metadata backup up to date,
// which the repos need in order to give the files back.
func (v *Tree) Sync() error {
	if err := v.leader.SyncAll(v.ctx); err != nil || !v.opts.Offline || v.opts.isReadOnly() {
		return err
	}
	return v.repos.BackUpMetadata()
}

// Err returns why the node has left the volume, or nil while it is a member.
func (v *Tree) Err() error { return context.Cause(v.nodeCtx) }
