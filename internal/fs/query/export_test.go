package query

import (
	"context"
	"testing"

	"github.com/scout-archive/scout/internal/volume/format"
)

// Candidates returns how many inodes a search would take from an index, or -1 if it would walk.
func (v View) Candidates(ctx context.Context, q Search, dir format.Ino) (int, error) {
	s, err := v.newUserView(ctx)
	if err != nil {
		return 0, err
	}
	start, err := s.begin(dir, 0)
	if err != nil {
		return 0, err
	}
	var plan *source
	err = s.read(func() (err error) {
		plan, err = (&finder{userView: s, Search: q}).plan(start)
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

// LinksRead returns how many back references of files find and du have read.
func LinksRead() uint64 { return linksRead.Load() }
