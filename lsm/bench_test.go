package lsm

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

func zoneKey(zone byte, major, minor uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{zone}, major), minor)
}

// createFiles commits the items of new files: an inode and a back reference,
// a name by hash and by position in a directory of 100,000, and an index entry.
func (h *harness) createFiles(first, count uint64) Segment {
	var items []Item
	for ino := first; ino < first+count; ino++ {
		name := fmt.Appendf(nil, "file-%d", ino)
		items = append(items,
			Item{Key: zoneKey(1, ino/1e5, h.rng.Uint64()|1<<63), Value: name},
			Item{Key: zoneKey(1, ino/1e5, ino), Value: name},
			Item{Key: zoneKey(2, ino, 0), Value: slices.Concat(h.noise(24), make([]byte, 72))},
			Item{Key: zoneKey(2, ino, 1), Value: name},
			Item{Key: zoneKey(3, ino, ino)})
	}
	defer clear(h.model)
	return h.commit(0, items)
}

func BenchmarkWriteThreeItems(b *testing.B) {
	h := newHarness(b, 0, Options{})
	items, dev := h.puts(0, 3, 100), h.store.dev
	b.ReportAllocs()
	for b.Loop() {
		seg, err := h.store.Write(items, h.space)
		must(b, err)
		must(b, dev.Flush())
		h.space.Free(seg.Extents)
	}
}

func BenchmarkReadEightSegments(b *testing.B) {
	h := newHarness(b, 0, Options{})
	for i := range uint64(8) {
		h.createFiles(i*2000, 2000)
	}
	v := h.version()
	b.Run("Scan", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			ino := rand.Uint64N(16000)
			must(b, h.store.Scan(v, zoneKey(2, ino, 0), zoneKey(2, ino+1, 0), func(_, _ []byte) bool { return true }))
		}
	})
	b.Run("Get", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			_, _, err := h.store.Get(v, zoneKey(2, rand.Uint64N(16000), 0))
			must(b, err)
		}
	})
}

// BenchmarkCreates commits 20,000 files an iteration, and compacts. Run it with
// -benchtime 500x for ten million files.
func BenchmarkCreates(b *testing.B) {
	const batch = 20000
	h := newHarness(b, 0, Options{})
	var files, written uint64
	for b.Loop() {
		written += h.createFiles(files, batch).blocks()
		files += batch
		h.settle(Policy{})
		must(b, h.store.dev.Flush())
	}
	b.ReportMetric(float64(h.rewritten)/float64(written), "rewrites/block")
	b.ReportMetric(float64(h.total().Blocks*4096)/float64(files), "bytes/file")
	b.ReportMetric(float64(len(h.segments)), "segments")
}
