package draft

import "github.com/scout-archive/scout/internal/volume/format"

// These methods of Fixer change the checksums of a file's data. They leave its counts wrong, for a later round to find.

// MarkBad records a whole extent as bad. The node that next examines it keeps the mark only on the blocks that are.
func (f *Fixer) MarkBad(k format.Key) {
	if e, ok := f.draft.Extent(k); ok {
		e.Condition = format.Bad
		f.draft.Put(k, e.Encode())
	}
}

// DropChecksums takes the checksums from a file. Where the volume has the feature, a node then gives it new ones.
func (f *Fixer) DropChecksums(ino format.Ino) {
	condition := format.Sound
	if f.draft.Super.Features.Has(format.FeatureDataChecksums) {
		condition = format.Unsettled
	}
	f.draft.Scan(ino.Key(format.TypeExtent, 0, 0), func(k format.Key, value []byte) bool {
		e, err := format.ParseExtent(k, value)
		known := condition == format.Unsettled && e.Condition == format.Bad // damage must not come to pass for sound data
		if err == nil && e.State == format.Written && !known {
			e.Condition, e.Checksums = condition, nil
			f.draft.Put(k, e.Encode())
		}
		return true
	})
}
