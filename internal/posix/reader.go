package posix

import (
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A reader is an operation or a snapshot.
type reader interface {
	Get(format.Key) ([]byte, bool, error)
	Scan(lo, hi format.Key, fn func(format.Key, []byte) (bool, error)) error
}

func readNumber(r reader, k format.Key) (uint64, error) {
	value, _, err := r.Get(k)
	if err != nil {
		return 0, err
	}
	return format.ParseNumber(value)
}

func readPosition(r reader, item format.VolumeItem) (format.Position, error) {
	value, _, err := r.Get(item.Key())
	if err != nil {
		return format.Position{}, err
	}
	return format.ParsePosition(value)
}

// indexKeys returns the first keys of a span.
func indexKeys(r reader, lo, hi format.Key, limit int) (keys []format.Key, err error) {
	err = r.Scan(lo, hi, func(k format.Key, _ []byte) (bool, error) {
		keys = append(keys, k)
		return len(keys) < limit, nil
	})
	return keys, err
}

// maxSkipped is how many unwanted items cost about as much as a new scan.
const maxSkipped = 64

// scanSpans passes the items of count spans, which are in order and do not
// overlap. Spans that lie close together share a scan.
func scanSpans(snap node.Snapshot, count int, span func(int) (lo, hi format.Key), fn func(i int, k format.Key, value []byte) error) error {
	if count == 0 {
		return nil
	}
	_, end := span(count - 1)
	for i, more := 0, true; more; {
		lo, hi := span(i)
		skipped := 0
		more = false
		err := snap.Scan(lo, end, func(k format.Key, value []byte) (bool, error) {
			for hi.Less(k) {
				i++
				lo, hi = span(i)
			}
			if k.Less(lo) {
				skipped++
				more = skipped > maxSkipped
				return !more, nil
			}
			skipped = 0
			return true, fn(i, k, value)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
