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
	"time"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/lock"
	"github.com/scout-archive/scout/internal/node"
)

// Ino is an inode number.
type Ino = format.Ino

// Options connect a file system to the agent.
type Options struct {
	// Stage returns once the agent has brought a range of a file online.
	Stage func(ctx context.Context, ino Ino, offset, length uint64) error
	// MakeRoom, if set, returns once there may be that many free data blocks, or else ENOSPC.
	MakeRoom func(ctx context.Context, blocks uint64) error
	Log      *slog.Logger
}

// An FS is the file system as one node sees it.
type FS struct {
	node  *node.Node
	names *format.NameKey
	opts  Options
	heat  heat

	parsedLimits atomic.Pointer[limits]

	stopSweep context.CancelFunc
	sweeping  sync.WaitGroup
}

// New returns the file system of a node. Close it before the node.
func New(n *node.Node, o Options) *FS {
	fs := &FS{node: n, names: &n.Volume().Super.NameKey, opts: o}
	ctx, stop := context.WithCancel(n.Context())
	fs.stopSweep = stop
	fs.sweeping.Go(func() { fs.sweepLoop(ctx) })
	fs.sweeping.Go(func() { fs.limitsLoop(ctx) })
	return fs
}

// Close stops the background work.
func (fs *FS) Close() {
	fs.stopSweep()
	fs.sweeping.Wait()
}

// An op is one try at an operation.
type op struct {
	*node.Tx
	fs *FS
	// failure is where store, which returns no error, leaves one.
	failure *error
}

// errAgain ends a step that succeeded, and has the operation run again.
var errAgain = errors.New("more steps to go")

// do runs an operation to its end. It waits for the agent with no lock held.
func (fs *FS) do(ctx context.Context, kind node.Kind, fn func(op) error) error {
	for {
		var again bool
		var failure error
		err := fs.node.Do(ctx, kind, func(tx *node.Tx) error {
			o := op{tx, fs, &failure}
			err := fn(o)
			if again = errors.Is(err, errAgain); err != nil && !again {
				return err
			}
			if failure != nil {
				return failure
			}
			return o.enforce()
		})
		if need, ok := errors.AsType[need](err); ok {
			err, again = need.await(ctx, fs, kind), true
		}
		if err != nil || !again {
			return err
		}
	}
}

// An inode is a locked inode's fields, to be changed and stored.
type inode struct {
	format.Inode
	ino Ino
	// was is the fields as they were last loaded or stored; zero for a new inode.
	was format.Inode
}

func inodeKey(ino Ino) format.Key { return ino.Key(format.TypeInode, 0, 0) }

// A reader is an operation or a snapshot.
type reader interface {
	Get(format.Key) ([]byte, bool, error)
	Scan(lo, hi format.Key, fn func(format.Key, []byte) (bool, error)) error
}

func readInode(r reader, ino Ino) (*inode, error) {
	value, ok, err := r.Get(inodeKey(ino))
	if err != nil {
		return nil, err
	}
	if !ok {
		return nil, syscall.ESTALE
	}
	in := &inode{ino: ino}
	in.Inode, err = format.ParseInode(value)
	in.was = in.Inode
	return in, err
}

func (o op) load(ino Ino, m lock.Mode) (*inode, error) {
	if err := o.Lock(inodeKey(ino), m); err != nil {
		return nil, err
	}
	return readInode(o.Tx, ino)
}

// store writes an inode for a change that users do not see.
func (o op) store(in *inode) {
	o.Put(inodeKey(in.ino), in.Encode())
	o.recharge(in.was.Charge(in.ino), in.Charge(in.ino))
	o.relist(in.ino, &in.was, &in.Inode)
	in.was = in.Inode
}

// erase deletes an inode's own item.
func (o op) erase(in *inode) {
	o.Delete(inodeKey(in.ino))
	o.recharge(in.was.Charge(in.ino), format.Charge{})
	o.relist(in.ino, &in.was, &format.Inode{})
}

// changed writes an inode with a new ctime, at the end of the index of changes.
func (o op) changed(in *inode, now time.Time) error {
	in.Ctime = now
	err := o.reindex(in, format.ZoneMeta, &in.MetaSeq)
	if err == nil {
		o.store(in)
	}
	return err
}

// contentsChanged is changed for a regular file with new contents.
func (o op) contentsChanged(in *inode, now time.Time) error {
	if err := o.trashOverwritten(in); err != nil {
		return err
	}
	in.DataVersion++
	in.Mtime = now
	o.Mark(in.ino)
	if err := o.reindex(in, format.ZoneData, &in.DataSeq); err != nil {
		return err
	}
	return o.changed(in, now)
}

// reindex moves an inode's entry to the end of an index. An inode with no name has none.
func (o op) reindex(in *inode, zone format.Zone, at *format.Seq) error {
	seq, err := o.Seq()
	if err != nil {
		return err
	}
	if *at != 0 {
		o.Delete(format.IndexKey(zone, *at, in.ino))
	}
	if *at = 0; in.Nlink > 0 {
		*at = seq
		o.Put(format.IndexKey(zone, seq, in.ino), in.IndexEntry(zone, in.ino))
	}
	return nil
}

// Config returns the text of the volume's configuration.
func (fs *FS) Config(ctx context.Context) (text []byte, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		text, _, err = o.Get(format.ItemConfig.Key())
		return err
	})
	return text, err
}

// SetConfig stores the configuration durably.
func (fs *FS) SetConfig(ctx context.Context, text []byte) error {
	// Like a deletion it may use the reserve: a full volume must be able to take a new policy.
	return fs.do(ctx, node.Removing, func(o op) error {
		if err := o.Lock(format.ItemConfig.Key(), lock.Write); err != nil {
			return err
		}
		o.Put(format.ItemConfig.Key(), text)
		return o.Checkpoint()
	})
}
