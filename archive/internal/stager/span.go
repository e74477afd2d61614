package stager

import (
	"bytes"
	"cmp"
	"context"
	"iter"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	spanSize = inode.MaxIO
	// batchCost is the most memory that one fetch fills.
	batchCost = 8 * spanSize
)

// A spanID names a span. Its run is an aligned MiB, cut short by the end of the file.
type spanID struct {
	ino     format.Ino
	version format.DataVersion
	format.Run
}

// cost is the memory that the span takes, with a floor for its bookkeeping.
func (id spanID) cost() int64 {
	if id.pooled() {
		return spanSize
	}
	return max(int64(id.Length), blockdev.BlockSize)
}

func (id spanID) pooled() bool { return id.Length > spanSize/2 }

// A spanRequest is the runs of one span that are needed.
type spanRequest struct {
	spanID
	runs     []format.Run
	fileSize uint64
}

func newSpanRequest(ino format.Ino, version format.DataVersion, fileSize uint64, r format.Run) spanRequest {
	start := r.Offset / spanSize * spanSize
	return spanRequest{spanID{ino, version, format.Run{Offset: start, Length: min(spanSize, fileSize-start)}}, []format.Run{r}, fileSize}
}

// An entryPosition is an entry of an object.
type entryPosition struct {
	object format.ObjectID
	entry  uint32
}

func (p entryPosition) compare(o entryPosition) int {
	return cmp.Or(bytes.Compare(p.object[:], o.object[:]), cmp.Compare(p.entry, o.entry))
}

// offline yields all that is offline in the spans that a range touches. It stops after an error.
func (s *Stager) offline(ctx context.Context, ino format.Ino, r format.Run) iter.Seq2[spanRequest, error] {
	return func(yield func(spanRequest, error) bool) {
		var w spanRequest
		for next, err := range s.offlineRuns(ctx, ino, r.Offset/spanSize*spanSize, (r.End()+spanSize-1)/spanSize*spanSize) {
			switch {
			case err != nil:
				yield(spanRequest{}, err)
				return
			case next.spanID == w.spanID:
				w.runs = append(w.runs, next.runs...)
			case w.runs != nil && !yield(w, nil):
				return
			default:
				w = next
			}
		}
		if w.runs != nil {
			yield(w, nil)
		}
	}
}

// offlineRuns yields a request for each run. It looks again every few spans, to
// leave out what others have staged meanwhile.
func (s *Stager) offlineRuns(ctx context.Context, ino format.Ino, from, to uint64) iter.Seq2[spanRequest, error] {
	return func(yield func(spanRequest, error) bool) {
		for from < to {
			ranges, a, err := s.files.Ranges(ctx, ino, from)
			if err = cmp.Or(err, ctx.Err()); err != nil {
				yield(spanRequest{}, err)
			}
			if err != nil || len(ranges) == 0 || a.OfflineBytes == 0 {
				return
			}
			var runs []format.Run
			runs, from = firstOffline(ranges, to)
			// The file may have ended within a block, and be longer by the next look.
			from = (from + blockdev.BlockSize - 1) / blockdev.BlockSize * blockdev.BlockSize
			for _, r := range runs {
				if !yield(newSpanRequest(ino, a.DataVersion, a.Size, r), nil) {
					return
				}
			}
		}
	}
}

// firstOffline returns the offline runs of a few spans before to, and where to go on.
func firstOffline(ranges []filedata.Range, to uint64) (runs []format.Run, next uint64) {
	spansLeft := 64
	for _, r := range ranges {
		next = r.Offset + r.Length
		if !r.Offline {
			continue
		}
		for piece := range object.Cut(format.Run{Offset: r.Offset, Length: r.Length}, spanSize) {
			if len(runs) == 0 || runs[len(runs)-1].Offset/spanSize != piece.Offset/spanSize {
				spansLeft--
			}
			if spansLeft < 0 || piece.Offset >= to {
				return runs, piece.Offset
			}
			runs = append(runs, piece)
		}
	}
	return runs, next
}

// batches groups requests into fetches.
func batches(requests iter.Seq[spanRequest]) iter.Seq[[]spanRequest] {
	return func(yield func([]spanRequest) bool) {
		var batch []spanRequest
		var cost int64
		for w := range requests {
			if cost+w.cost() > batchCost {
				if !yield(batch) {
					return
				}
				batch = nil
				cost = 0
			}
			batch = append(batch, w)
			cost += w.cost()
		}
		if len(batch) > 0 {
			yield(batch)
		}
	}
}
