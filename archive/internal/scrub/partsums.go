package scrub

import (
	"context"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A partSums compares the bytes of a replacement with the sums of the part that it replaces. The new
// frames get new checksums, so nothing else would show that the device has supplied other bytes.
type partSums struct {
	ctx  context.Context
	part *format.Part
	// hasher is nil if the part has nothing to be compared with, or is too sparse to hash.
	hasher *digest.Hasher
}

func (j *job) newPartSums(h *copies.Referrer) (*partSums, error) {
	p := &h.Part
	s := &partSums{ctx: j.ctx, part: p}
	if p.Sums == "" && p.SumState == "" || !digest.Unasked.Covers(p.End-p.Start, p.Ref(h.Ino).Bytes) {
		return s, nil
	}
	var before digest.State
	if p.Start > 0 {
		parts, err := j.catalog.Copies.PartsOfVersion(j.ctx, h.Ino, p.Version, format.Run{Offset: p.Start - 1, Length: 1})
		if err != nil {
			return nil, err
		}
		for _, previous := range parts {
			if previous.Slot == p.Slot {
				before = previous.SumState
			}
		}
	}
	size := uint64(format.MaxFileSize) // a state is the same for any size beyond it
	if p.Sums != "" {
		size = p.End
	}
	s.hasher = before.Resume(digest.BLAKE3.Set(), p.Start, size)
	return s, nil
}

func (s *partSums) add(offset uint64, data []byte) error {
	if s.hasher == nil {
		return nil
	}
	return s.hasher.Add(s.ctx, offset, data)
}

// check follows the last data, and returns ErrSumDiffers if the bytes were not the part's.
func (s *partSums) check() error {
	if err := s.add(s.part.End, nil); err != nil || s.hasher == nil {
		return err
	}
	if s.hasher.Sums().Conflicts(s.part.Sums) || s.hasher.State().Conflicts(s.part.SumState) {
		return copies.ErrSumDiffers
	}
	return nil
}
