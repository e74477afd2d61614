package lsm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
)

// A Batch is encoded items that are in no segment, in the order in which they were written. A later
// item replaces an earlier one with its key, so two batches joined end to end are a batch.
//
// An item is the length of its key as one byte, the key, a varint, and the value. The
// varint is 0 for a deletion, and otherwise one more than the length of the value.
type Batch []byte

var errBadBatch = errors.New("malformed batch of items")

// Append returns b with some more items.
func (b Batch) Append(items []Item) Batch {
	for _, item := range items {
		b = append(append(b, byte(len(item.Key))), item.Key...)
		if item.Deleted {
			b = append(b, 0)
		} else {
			b = append(binary.AppendUvarint(b, uint64(len(item.Value))+1), item.Value...)
		}
	}
	return b
}

// Each passes the items in order, up to any that is malformed. They point into b.
func (b Batch) Each(fn func(Item)) error {
	for len(b) > 0 {
		keyEnd := 1 + int(b[0])
		if keyEnd == 1 || keyEnd > 1+maxKeyLen || keyEnd >= len(b) {
			return errBadBatch
		}
		item := Item{Key: b[1:keyEnd:keyEnd]}
		code, n := binary.Uvarint(b[keyEnd:])
		if n <= 0 || code > MaxValue+1 || code > uint64(len(b)-keyEnd-n)+1 {
			return errBadBatch
		}
		b = b[keyEnd+n:]
		if code == 0 {
			item.Deleted = true
		} else {
			item.Value, b = b[:code-1:code-1], b[code-1:]
		}
		fn(item)
	}
	return nil
}

// Items returns the last item of each key, sorted, as Store.Write takes them.
func (b Batch) Items() ([]Item, error) {
	var items []Item
	if err := b.Each(func(item Item) { items = append(items, item) }); err != nil {
		return nil, err
	}
	slices.Reverse(items)
	slices.SortStableFunc(items, func(x, y Item) int { return bytes.Compare(x.Key, y.Key) })
	return slices.CompactFunc(items, func(x, y Item) bool { return bytes.Equal(x.Key, y.Key) }), nil
}
