package posix

import (
	"context"
	"testing"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Candidates returns how many inodes a search would take from an index, or -1 if it would walk.
func (fs *FS) Candidates(ctx context.Context, q Search, dir Ino) (int, error) {
	s, err := fs.newSight(ctx, q.Viewer)
	if err != nil {
		return 0, err
	}
	start, err := s.begin(dir, 0)
	if err != nil {
		return 0, err
	}
	var plan *source
	err = s.read(func() (err error) {
		plan, err = (&finding{sight: s, Search: q}).plan(start)
		return err
	})
	if plan == nil {
		return -1, err
	}
	return len(plan.inos), err
}

// SetMaxLinked holds until the test ends.
func SetMaxLinked(t *testing.T, limit int) {
	old := maxLinked
	t.Cleanup(func() { maxLinked = old })
	maxLinked = limit
}

// ForgetCounted rewrites the agent's cursor as a build without the count of unmatched files would.
func (fs *FS) ForgetCounted(ctx context.Context) error {
	return fs.do(ctx, node.Removing, func(o op) error {
		cursor, err := o.agentCursor(lock.Write)
		if err == nil {
			o.Put(format.ItemAgent.Key(), format.AgentCursor{Position: cursor.Position, Round: cursor.Round}.Encode())
		}
		return err
	})
}

// TallyItems returns how many items the counts of all rounds have.
func (fs *FS) TallyItems(ctx context.Context) (count int, err error) {
	err = fs.node.Recent(ctx, func(snap node.Snapshot) error {
		keys, err := indexKeys(snap, format.UnmatchedKey(0, 0), format.ItemFolders.Key().EndOfID(), 1<<20)
		count = len(keys)
		return err
	})
	return count, err
}

// LinksRead returns how many back references of files find and du have read.
func (fs *FS) LinksRead() uint64 { return fs.linksRead.Load() }
