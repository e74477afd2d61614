package posix

import (
	"context"
	"testing"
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
