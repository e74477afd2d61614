package inode

import (
	"context"
	"log/slog"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/peerpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// For sendfile, splice, copy_file_range and a page fault, a kernel stops at the
// size that it has, and asks nothing. Taking its lock away does not help with that.
// So an operation that makes a file longer tells the new size to every node where
// the file is open, and waits for them, before it returns. It has let go of its
// locks by then, so a node may take its time, or wait for those locks.
//
// One that makes the file shorter does the same. It can come after a growth that is
// still being announced, and so leave the file longer than some kernel has it.

// A Growth is a file's size after a change to it.
type Growth struct {
	Ino     format.Ino
	Size    uint64
	Version format.DataVersion
	// Watched is set if a node other than the one that made the change may have the file open.
	Watched bool
	// Shared is set if several nodes are writing the file. They all give one Version, and the greatest Size counts.
	Shared bool
}

// growth is what an operation leaves to be announced. An operation changes the size of only one file.
type growth struct {
	Growth
	watchers *node.Watchers
}

// noteGrowth comes before an inode is stored. A new one is not open anywhere.
func (o Op) noteGrowth(in *Inode) {
	if in.Size != in.Stored.Size && in.Size > 0 && in.Stored.Type() == format.Regular {
		watchers := o.Node.OpenRefs.Watchers(in.Ino)
		o.state.growth = growth{Growth{Ino: in.Ino, Size: in.Size, Version: in.DataVersion, Watched: watchers != nil}, watchers}
	}
}

// announce cannot fail the operation, which is done, and no caller can interrupt it.
func (s *Store) announce(ctx context.Context, g *growth) {
	s.tellKernel(ctx, g.Growth)
	if g.watchers == nil {
		return
	}
	always := s.Node.Context()
	err := g.watchers.Notify(always, func(id format.MemberID) (bool, error) {
		answer, err := s.KernelOf(id).Grew(always, &peerpb.Growth{Ino: uint64(g.Ino), Size: g.Size, DataVersion: uint64(g.Version), Watched: g.Watched, Shared: g.Shared})
		return answer.GetWatching(), err
	})
	if err != nil && always.Err() == nil {
		s.Log.Warn("could not tell a node that a file which it has open has grown",
			slog.Uint64("inode", uint64(g.Ino)), slog.String("error", err.Error()))
	}
}

func (s *Store) tellKernel(ctx context.Context, g Growth) (watching bool) {
	k := s.kernel.Load()
	return k != nil && (*k).Grew(ctx, g)
}
