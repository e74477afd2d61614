package inode

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/peerpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Multiset holds each inode for as long as it has been added more often than removed. It is safe for concurrent use.
type Multiset struct {
	mu     sync.Mutex
	counts map[format.Ino]int
}

// Add counts an inode once more.
func (m *Multiset) Add(ino format.Ino) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.counts == nil {
		m.counts = map[format.Ino]int{}
	}
	m.counts[ino]++
}

// Remove undoes one Add.
func (m *Multiset) Remove(ino format.Ino) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.counts[ino] > 1 {
		m.counts[ino]--
	} else {
		delete(m.counts, ino)
	}
}

// Has reports whether the inode is in the set.
func (m *Multiset) Has(ino format.Ino) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.counts[ino] > 0
}

// OpenForWriting reports whether this node, or one of the others that have a file open, has it
// open for writing. The caller holds no lock. With no others, watchers is nil.
func (s *Store) OpenForWriting(ctx context.Context, ino format.Ino, watchers *node.Watchers) (bool, error) {
	if s.Writers.Has(ino) || watchers == nil {
		return s.Writers.Has(ino), nil
	}
	var writing atomic.Bool
	err := watchers.Notify(ctx, func(id format.MemberID) (watching bool, err error) {
		answer, err := peerpb.NewWritersClient(s.Node.Leader.To(node.Route{Member: id})).Has(ctx, &peerpb.WriterRequest{Ino: uint64(ino)})
		if answer.GetWriting() {
			writing.Store(true)
		}
		return true, err
	})
	return writing.Load(), err
}

type writersServer struct {
	peerpb.UnimplementedWritersServer
	writers *Multiset
}

func (w writersServer) Has(_ context.Context, in *peerpb.WriterRequest) (*peerpb.Writing, error) {
	return &peerpb.Writing{Writing: w.writers.Has(format.Ino(in.Ino))}, nil
}
