package query

import (
	"math"
	"slices"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Nothing records how many names lie below a directory, nor how many inodes an
// index would give. So a search counts them all side by side, and takes the way
// that comes to its end first. That costs a small multiple of the best way.

const (
	// The costs of an inode that an index gives, and of a name in a walk, where
	// that of an index item which is passed over is 1.
	candidateCost, nameCost = 32, 4
	// maxCandidates bounds a source's memory. A search with more of them walks.
	maxCandidates = 1 << 20
)

var copyClasses = map[inode.State]uint64{
	inode.StateModified: format.CopyOutdated, inode.StateArchived: format.CopyCurrent,
	inode.StatePartial: format.CopyPartlyOffline, inode.StateOffline: format.CopyOffline,
}

// A span is the keys from lo to hi, both included.
type span struct{ lo, hi format.Key }

// A source is parts of indexes which together list all inodes that can pass one test.
type source struct {
	unread []span
	// accepts picks among the items of the index of changes.
	accepts func(format.Summary) bool
	inos    []format.Ino
}

func traitSpan(t format.Trait, lo, hi uint64) span {
	return span{t.Key(lo, 0), t.Key(hi, math.MaxUint64)}
}

// sources returns one for each test that an index can serve.
func (f *finder) sources() (all []*source) {
	for _, spans := range [][]span{f.sizeSpans(), f.stateSpans(), f.xattrSpans(), f.Retention.spans(), f.summarySpans()} {
		if spans == nil {
			continue
		}
		src := &source{unread: spans, accepts: f.mayPass}
		// A walk would fail at each directory that it cannot read, so those must be found too.
		if f.viewer.UID != 0 {
			src.unread = append(src.unread, traitSpan(format.TraitGuarded, 0, 0))
		}
		for _, ns := range f.closed {
			if !ns.Tagged {
				return nil // what it closes may lie anywhere below its folder
			}
			src.inos = append(src.inos, ns.Folder())
		}
		all = append(all, src)
	}
	return all
}

func (f *finder) sizeSpans() []span {
	lo, hi := uint64(0), uint64(math.MaxUint64)
	for _, sizes := range f.Sizes {
		lo, hi = max(lo, sizes.Min), min(hi, sizes.Max)
	}
	if lo <= format.UnlistedSize {
		return nil
	}
	return []span{traitSpan(format.TraitSize, format.SizeClass(lo), format.SizeClass(max(lo, hi)))}
}

// summarySpans returns the whole index of changes, unless the search is by mtime.
func (f *finder) summarySpans() []span {
	if len(f.Mtimes) > 0 {
		return f.mtimeSpans()
	}
	if len(f.UIDs)+len(f.GIDs) == 0 && (len(f.Sizes) == 0 || f.sizeSpans() != nil) && !slices.Contains(f.States, inode.StateNew) {
		return nil
	}
	first := format.Key{Zone: format.ZoneMeta}
	return []span{{first, first.EndOfZone()}}
}

// mayPass applies the tests that a summary can answer.
func (f *finder) mayPass(s format.Summary) bool {
	switch {
	case s.MtimeSkewed && len(f.Mtimes) > 0: // it is found by its trait
		return false
	case !among(f.Types, s.Type) || !among(f.UIDs, s.UID) || !among(f.GIDs, s.GID):
		return false
	case len(f.States) > 0 && !slices.ContainsFunc(f.States, func(state inode.State) bool { return s.HasCopy != (state == inode.StateNew) }):
		return false
	case s.Type == format.Directory:
		s.Size = blockdev.BlockSize
	}
	for _, sizes := range f.Sizes {
		if sizes.Max < s.Size || s.Size < sizes.Min && s.Size <= format.UnlistedSize {
			return false
		}
	}
	return len(f.States) == 0 || s.Type == format.Regular
}

func (f *finder) mtimeSpans() []span {
	lo, hi := int64(math.MinInt64), int64(math.MaxInt64)
	for _, times := range f.Mtimes {
		if !times.After.IsZero() {
			lo = max(lo, times.After.Unix())
		}
		if !times.Before.IsZero() {
			hi = min(hi, times.Before.Unix())
		}
	}
	return []span{
		traitSpan(format.TraitMtime, format.MtimeClass(lo), format.MtimeClass(hi)),
		{changesAt(lo, -format.MtimeSlack), changesAt(hi, format.MtimeSlack+1).EndOfID()},
	}
}

// changesAt returns the place in the index of changes of a time, in seconds, plus a few.
func changesAt(seconds, plus int64) format.Key {
	const last = math.MaxUint64 / uint64(time.Second)
	seconds = max(min(max(seconds, -format.MtimeSlack), int64(last))+plus, 0)
	if uint64(seconds) >= last-format.MtimeSlack && plus > 0 {
		return format.IndexKey(format.ZoneMeta, math.MaxUint64, 0)
	}
	return format.IndexKey(format.ZoneMeta, format.Seq(seconds)*format.Seq(time.Second), 0)
}

func (f *finder) stateSpans() (spans []span) {
	for _, state := range f.States {
		class, listed := copyClasses[state]
		if !listed {
			return nil
		}
		spans = append(spans, traitSpan(format.TraitCopy, class, class))
	}
	return spans
}

func (f *finder) xattrSpans() []span {
	if len(f.Xattrs) == 0 {
		return nil
	}
	return []span{traitSpan(format.TraitXattrs, 0, 0)}
}

// advance reads on until it has spent a budget.
func (src *source) advance(r inode.Reader, budget int) error {
	for len(src.unread) > 0 && budget > 0 {
		at := &src.unread[0]
		err := r.Scan(at.lo, at.hi, func(k format.Key, value []byte) (bool, error) {
			ino, accepted := format.Ino(k.B), true
			if k.Zone != format.ZoneTrait {
				summary, err := format.ParseSummary(value)
				if err != nil {
					return false, err
				}
				ino, accepted = format.Ino(k.A), src.accepts(summary)
			}
			if accepted {
				src.inos = append(src.inos, ino)
				budget -= candidateCost
			}
			budget--
			if budget <= 0 {
				at.lo = k.Next()
			}
			return budget > 0, nil
		})
		if err != nil {
			return err
		}
		if budget > 0 {
			src.unread = src.unread[1:]
		}
	}
	return nil
}

// plan returns the source to use, with its inodes in order, or nil if a walk is better.
func (f *finder) plan(start *folder) (*source, error) {
	sources, tree := f.sources(), f.walker(start)
	tree.wants = func([]byte, format.FileType) bool { return false }
	var p page
	for names := 64; len(sources) > 0 && start.accessible(); names = min(2*names, pageSteps) {
		if err := f.ctx.Err(); err != nil {
			return nil, err
		}
		p.reset()
		if err := tree.advance(f.userView, &p, names); err != nil || tree.at == nil {
			return nil, err
		}
		for _, src := range sources {
			if err := src.advance(f.snap, nameCost*names); err != nil {
				return nil, err
			}
			if len(src.unread) == 0 {
				slices.Sort(src.inos)
				src.inos = slices.Compact(src.inos)
				return src, nil
			}
		}
		sources = slices.DeleteFunc(sources, func(src *source) bool { return len(src.inos) > maxCandidates })
	}
	return nil, nil
}
