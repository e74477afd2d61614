package inode

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/internal/fs/heat"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An Agent is how an operation reaches the archive agents. No lock is held during its calls.
type Agent interface {
	CopyReader
	// Stage returns once an agent has brought a range of a file online.
	Stage(ctx context.Context, ino format.Ino, offset, length uint64) error
	// StageFiles brings whole files online. There is one entry of failures for each.
	StageFiles(ctx context.Context, inos []format.Ino) (failures []error, err error)
	// MakeRoom returns once there may be that many free data blocks, or else ENOSPC.
	// ToRead says that they are for staging what a reader waits for.
	MakeRoom(ctx context.Context, blocks uint64, toRead bool) error
}

// A CopyReader reads a file's copies, for healing. No lock is held during its calls, and it waits for no agent to start.
type CopyReader interface {
	// ReadCopy returns up to MaxIO bytes of one version, with zeros for holes and past its end. It
	// returns none, and no error, if no copy holds them but one that is known to be lost.
	ReadCopy(ctx context.Context, file format.Label, run format.Run) ([]byte, error)
	// ReadOutsideCopy reads within the size of a file's current version, from an outside agent.
	ReadOutsideCopy(ctx context.Context, file format.Label, run format.Run) ([]byte, error)
}

// A MetaReclaimer frees metadata space for an operation that has been refused some.
type MetaReclaimer interface {
	// Steps counts the commits in which it has freed any.
	Steps() uint64
	// MakeRoom frees what it can, and reports whether there have been more than that many steps.
	MakeRoom(ctx context.Context, steps uint64) bool
}

// A Store is the volume's inodes as one node sees them. It runs the operations on them.
type Store struct {
	Node *node.Node
	// Heat is what this node has seen of the use of files.
	Heat *heat.Tracker
	// Agent is set by Connect.
	Agent Agent
	Log   *slog.Logger
	// Clock is this host's. A test may replace it before the file system is made.
	Clock HostClock
	// Writers holds the files that this node has open for writing.
	Writers Multiset

	names        *format.NameKey
	reclaimer    MetaReclaimer
	parsedLimits atomic.Pointer[Limits]
	kernel       atomic.Pointer[Kernel]
	// freezing holds the files that a Freeze has just frozen.
	freezing Multiset
}

// NewStore returns the inodes of a node. Connect must come before any operation.
func NewStore(n *node.Node, log *slog.Logger) *Store {
	return &Store{Node: n, Heat: new(heat.Tracker), Log: log, Clock: systemClock{time.Now()}, names: &n.Volume().Super.NameKey}
}

// Connect gives the store the two parts that it calls on, which themselves run operations on it.
func (s *Store) Connect(agent Agent, reclaimer MetaReclaimer) {
	s.Agent = agent
	s.reclaimer = reclaimer
}

// Features returns what the volume had turned on when this node joined.
func (s *Store) Features() format.Features { return s.Node.Volume().Super.Features }

// NameKey returns the key under which a directory has a name.
func (s *Store) NameKey(dir format.Ino, name string) format.Key {
	return s.names.Key(dir, format.TypeName, name)
}

// ReadLatest is the node's ReadAfterBarrier, with also the last commit's configuration and tasks, which are in no index.
func (s *Store) ReadLatest(ctx context.Context, fn func(node.Snapshot) error) error {
	if err := s.Node.ReadCommitted(ctx, func(node.Snapshot) error { return nil }); err != nil {
		return err
	}
	return s.Node.ReadAfterBarrier(ctx, fn)
}
