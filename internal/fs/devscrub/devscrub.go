// Package devscrub reads file data on the device before any user needs it, and keeps its checksums complete.
//
//	Scrub         verifies every block, in a pass that can be stopped and resumed
//	Settle        gives checksums back to the blocks that a failed node may have been overwriting
//	HealKnown     tries again to heal the blocks that are marked as bad
//	AddChecksums  gives them to the data from before the volume had the feature
//
// All of them walk the extents of the last commit, and read the device itself. That takes no lock,
// so it disturbs no reader or writer, no cache and no file's heat. A block that does not pass may
// only have changed since that commit. So it goes to filedata.Repair, which judges it under the lock.
//
// Each is safe on any node, and on several at once.
package devscrub

import (
	"context"
	"sync/atomic"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Scrubber works on one volume, through one node. It is safe for concurrent use.
type Scrubber struct {
	store *inode.Store
	// complete is set once all data is known to have checksums.
	complete           atomic.Bool
	unsettled, damaged retries
}

// New returns the scrubber of a node's volume.
func New(store *inode.Store) *Scrubber { return &Scrubber{store: store} }

func (s *Scrubber) hasFeature() bool { return s.store.Features().Has(format.FeatureDataChecksums) }

// walkFile examines some of one file's extents, and commits what that has changed.
func (s *Scrubber) walkFile(ctx context.Context, ino format.Ino, wanted func(*format.Extent) bool) (filedata.Findings, error) {
	w := walk{store: s.store, wanted: wanted, last: ino, pass: format.DevicePass{Ino: ino}}
	if err := w.run(ctx); err != nil || w.found == (filedata.Findings{}) {
		return w.found, err
	}
	return w.found, s.store.Node.Commits.Sync(ctx)
}
