package draft

import (
	"errors"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// WriteSegments copies the draft's new segments from the temporary file to the volume's free space, through store.
func (d *Draft) WriteSegments(store *lsm.Store) error {
	for scratchSeg := range d.Manifest().Segments() {
		if !IsScratch(scratchSeg) {
			continue
		}
		items, lost, err := d.Store.Salvage(scratchSeg)
		if err == nil && len(lost) > 0 {
			err = errors.New("the temporary file is damaged; set TMPDIR to another folder")
		}
		if err != nil {
			return err
		}
		seg, err := store.Write(items, freeSpace{d})
		if err != nil {
			return err
		}
		seg.Level, seg.Order = scratchSeg.Level, scratchSeg.Order
		d.State.DeleteSegment(scratchSeg)
		d.State.PutSegment(seg)
	}
	return nil
}

// freeSpace is the lsm.Allocator of the volume itself.
type freeSpace struct{ draft *Draft }

func (s freeSpace) NewID() (lsm.SegmentID, error) { return lsm.SegmentID(s.draft.NewNumber()), nil }

func (s freeSpace) Free(extents []blockdev.Extent) { s.draft.State.Free[format.Meta].AddAll(extents) }

func (s freeSpace) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	free := &s.draft.State.Free[format.Meta]
	before := free.Blocks()
	extents := free.Take(blocks, lsm.MaxExtents, blocks/lsm.MaxExtents+1)
	if before-free.Blocks() < blocks {
		s.Free(extents)
		return nil, errors.New("the metadata region has no room for the repair; grow the volume first")
	}
	return extents, nil
}
