package inode

import (
	"time"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Reader is an operation or a snapshot.
type Reader interface {
	Get(format.Key) ([]byte, bool, error)
	Scan(lo, hi format.Key, fn func(format.Key, []byte) (bool, error)) error
}

// ReadNumber returns the number that an item holds, or 0 if there is no item.
func ReadNumber(r Reader, k format.Key) (uint64, error) {
	value, _, err := r.Get(k)
	if err != nil {
		return 0, err
	}
	return format.ParseNumber(value)
}

// ReadPosition returns the position that an item of the volume holds, or the start if there is no item.
func ReadPosition(r Reader, item format.VolumeItem) (format.Position, error) {
	value, _, err := r.Get(item.Key())
	if err != nil {
		return format.Position{}, err
	}
	return format.ParsePosition(value)
}

// FirstKeys returns the first keys of a span.
func FirstKeys(r Reader, lo, hi format.Key, limit int) (keys []format.Key, err error) {
	err = r.Scan(lo, hi, func(k format.Key, _ []byte) (bool, error) {
		keys = append(keys, k)
		return len(keys) < limit, nil
	})
	return keys, err
}

// maxSkipped is how many unwanted items cost about as much as a new scan.
const maxSkipped = 64

// ScanSpans passes the items of count spans, which are in order and do not
// overlap. Spans that lie close together share a scan.
func ScanSpans(snap node.Snapshot, count int, span func(int) (lo, hi format.Key), fn func(i int, k format.Key, value []byte) error) error {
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

// ReadConfig returns the stored configuration, or the defaults if there is none.
func ReadConfig(r Reader) (*config.Config, error) {
	text, _, err := r.Get(format.ItemConfig.Key())
	if err != nil {
		return nil, err
	}
	return config.Parse(text)
}

// ReadAgentCursor returns how far the agents have followed the index of changes.
func ReadAgentCursor(r Reader) (format.AgentCursor, error) {
	value, _, err := r.Get(format.ItemAgent.Key())
	if err != nil {
		return format.AgentCursor{}, err
	}
	return format.ParseAgentCursor(value)
}

// AgentCursor locks the agents' cursor, and returns it.
func (o Op) AgentCursor(m lock.Mode) (format.AgentCursor, error) {
	if err := o.Lock(format.ItemAgent.Key(), m); err != nil {
		return format.AgentCursor{}, err
	}
	return ReadAgentCursor(o.Tx)
}

// SeqAgo returns about the sequence number of some time ago.
func SeqAgo(d time.Duration) format.Seq { return format.Seq(max(0, time.Now().Add(-d).UnixNano())) }

// ClipMessage cuts a message to the length that is stored.
func ClipMessage(s string) string { return s[:min(len(s), maxMessage)] }

// maxMessage bounds the messages that are kept only for people to read.
const maxMessage = 4096
