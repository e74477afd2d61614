package volumetree

import (
	"context"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/jobboard"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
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
	commits *node.Committer
	board   *jobboard.Client
	repos   *archive.Direct

	partials tree.Handles[partialFile]
}

// Open returns a tree that works until ctx ends.
func Open(ctx context.Context, m *member.Member, o Options) *Tree {
	ctx, stop := context.WithCancel(ctx)
	return &Tree{
		opts: o, ctx: ctx, stop: stop, nodeCtx: m.Node.Context(),
		session: m.Files.Session(o.Caller, inode.Batch), inodes: m.Inodes, copies: m.Catalog.Copies,
		leader: m.Node.Leader, commits: m.Node.Commits, repos: archive.NewDirect(ctx, m),
		board: jobboard.NewClient(m.Node, m.Cluster, o.Caller.UID),
	}
}

// Close gives up the partial files and leaves the round of a shared job. No other call may be running.
func (v *Tree) Close() {
	for p := range v.partials.All() {
		p.abandon()
	}
	v.board.Close()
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

// Exchange implements lane.Volume. Each user has jobs of their own.
func (v *Tree) Exchange(r *boardpb.Report) (*boardpb.Reply, error) { return v.board.Exchange(v.ctx, r) }

// Err returns why the node has left the volume, or nil while it is a member.
func (v *Tree) Err() error { return context.Cause(v.nodeCtx) }
