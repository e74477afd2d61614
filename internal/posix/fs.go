// Package posix turns file system operations into items: inodes, directories,
// extents, xattrs and the indexes of changes.
//
// Each operation is atomic, and checks under its locks all that could have
// changed since its caller looked. Expected failures are a syscall.Errno; an
// inode that no longer exists gives ESTALE. Work with no bound, such as freeing
// a huge file, goes in steps, with an orphan item so that any node can finish it.
//
// Every inode is written by op.store, which counts it toward its user, group and
// namespace and lists it under its traits. Every operation ends by holding those
// counts to the quotas.
package posix

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Ino is an inode number.
type Ino = format.Ino

// Options connect a file system to the agent.
type Options struct {
	// Stage returns once the agent has brought a range of a file online.
	Stage func(ctx context.Context, ino Ino, offset, length uint64) error
	// MakeRoom, if set, returns once there may be that many free data blocks, or else ENOSPC.
	// ToRead says that they are for staging what a reader waits for.
	MakeRoom func(ctx context.Context, blocks uint64, toRead bool) error
	Log      *slog.Logger
}

// An FS is the file system as one node sees it.
type FS struct {
	node   *node.Node
	names  *format.NameKey
	opts   Options
	heat   heat
	expiry expiry

	parsedLimits atomic.Pointer[limits]
	// linksRead counts the back references that find and du have read, for tests of their cost.
	linksRead atomic.Uint64
	kernel    atomic.Pointer[Kernel]

	stopChores context.CancelFunc
	choresDone sync.WaitGroup
}

// New returns the file system of a node. Close it before the node.
func New(n *node.Node, o Options) *FS {
	fs := &FS{node: n, names: &n.Volume().Super.NameKey, opts: o}
	ctx, stop := context.WithCancel(n.Context())
	fs.stopChores = stop
	for _, c := range fs.chores() {
		fs.choresDone.Go(func() { fs.repeat(ctx, c) })
	}
	return fs
}

// Close stops the background work.
func (fs *FS) Close() {
	fs.stopChores()
	fs.choresDone.Wait()
}

// An op is one try at an operation.
type op struct {
	*node.Tx
	fs *FS
	// failure is where store, which returns no error, leaves one.
	failure *error
	// growth is where store notes a file that has become longer.
	growth *growth
}

// errAgain ends a step that succeeded, and has the operation run again.
var errAgain = errors.New("more steps to go")

// do runs an operation to its end. It waits for the agent with no lock held.
func (fs *FS) do(ctx context.Context, kind node.Kind, fn func(op) error) error {
	var freed freeing
	for {
		var again bool
		var left struct {
			failure error
			growth  growth
		}
		expirySteps := fs.expiry.steps.Load()
		err := fs.node.Do(ctx, kind, func(tx *node.Tx) error {
			left.growth = growth{}
			o := op{tx, fs, &left.failure, &left.growth}
			err := fn(o)
			if again = errors.Is(err, errAgain); err != nil && !again {
				return err
			}
			if left.failure != nil {
				return left.failure
			}
			return o.enforce()
		})
		if err == nil && left.growth.Ino != 0 {
			fs.announce(ctx, &left.growth)
		}
		if err != nil && freed.helps(ctx, fs, kind, err) {
			continue
		}
		if errors.Is(err, node.ErrSetAside) {
			return syscall.EDQUOT
		}
		// Expiring takes locks, for which the other kinds must not wait.
		mayExpire := kind == node.Adding || kind == node.Staging
		if mayExpire && errors.Is(err, syscall.ENOSPC) && fs.makeMetaRoom(ctx, expirySteps) {
			continue
		}
		if need, ok := errors.AsType[need](err); ok {
			err, again = need.await(ctx, fs, kind), true
			freed.tries = 0 // The agent counts what is set aside as free, and so may have done nothing.
		}
		if err != nil || !again {
			return err
		}
	}
}
