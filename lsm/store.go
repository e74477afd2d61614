package lsm

import (
	"cmp"
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/scout-archive/scout/blockdev"
)

const (
	defaultCacheBytes   = 64 << 20
	defaultSegmentBytes = 4 << 20
	defaultBlockBytes   = 4 << 10
)

// Options configures a Store. Zero values choose the defaults.
type Options struct {
	// CacheBytes bounds the memory for cached segments and blocks (64 MiB).
	CacheBytes int64
	// SegmentBytes is the size of a compaction's outputs, before compression (4 MiB).
	SegmentBytes int

	// blockBytes is the size of an sstable's data blocks, before compression
	// (4 KiB). Only compactions go below the default.
	blockBytes int
}

// Store reads and writes the segments of one volume. It is safe for concurrent use.
type Store struct {
	dev  blockdev.Device
	vol  blockdev.VolumeID
	opts Options

	// Small tables hold their bytes and come and go by the thousand. They have
	// a cache of their own, so that they do not push the large ones out.
	small, large *lru.Cache[tableKey, *table]
	cached       sstable.ReaderOptions // has the handle of the block cache
	lastFileNum  atomic.Uint64
	cursors      cursorCache

	users  atomic.Int64 // calls under way, plus one until Close
	closed atomic.Bool
}

type tableKey struct {
	id  SegmentID
	sum blockdev.Sum
}

var errClosed = errors.New("segment store is closed")

// NewStore returns a Store for the volume vol on dev.
func NewStore(dev blockdev.Device, vol blockdev.VolumeID, o Options) *Store {
	o.CacheBytes = cmp.Or(max(o.CacheBytes, 0), defaultCacheBytes)
	o.SegmentBytes = cmp.Or(max(o.SegmentBytes, 0), defaultSegmentBytes)
	o.blockBytes = cmp.Or(max(o.blockBytes, 0), defaultBlockBytes)
	s := &Store{dev: dev, vol: vol, opts: o, cached: readerOptions}
	s.users.Store(1)

	smallShare := o.CacheBytes / 4
	s.small = newTableCache(smallShare / (smallBlocks * blockdev.BlockSize))
	s.large = newTableCache(o.CacheBytes / (16 << 10))
	blocks := pebble.NewCache(o.CacheBytes - smallShare)
	s.cached.CacheOpts.CacheHandle = blocks.NewHandle()
	blocks.Unref() // The handle keeps it alive.
	return s
}

func newTableCache(tables int64) *lru.Cache[tableKey, *table] {
	cache, _ := lru.New[tableKey, *table](int(max(tables, 2))) // Fails only for sizes below 1.
	return cache
}

// Close frees the caches once the calls under way have returned. It does not
// close the device.
func (s *Store) Close() {
	if !s.closed.Swap(true) {
		s.leave()
	}
}

// enter registers a call, and so keeps the block cache alive until leave. Pebble's
// cache is freed by hand, so a Close that raced with a read would otherwise free
// memory that the read is using.
func (s *Store) enter() error {
	for {
		n := s.users.Load()
		if n == 0 || s.closed.Load() {
			return errClosed
		}
		if s.users.CompareAndSwap(n, n+1) {
			return nil
		}
	}
}

func (s *Store) leave() {
	if s.users.Add(-1) == 0 {
		s.cursors.close()
		s.small.Purge()
		s.large.Purge()
		s.cached.CacheOpts.CacheHandle.Close()
	}
}

// cachedTable opens a segment for reads that are likely to be repeated.
func (s *Store) cachedTable(seg *Segment) (*table, error) {
	key, tables := tableKey{seg.ID, seg.sum}, s.large
	if isSmall(seg) {
		tables = s.small
	}
	t, ok := tables.Get(key)
	if ok && t.reader != nil {
		return t, nil
	}
	// Numbering each opening, rather than using the id, means that not even a
	// reused id could bring up another segment's cached blocks.
	o := s.cached
	setFileNum(&o.CacheOpts.FileNum, s.lastFileNum.Add(1))
	t, err := openTable(s.newFile(seg, t), o)
	if err == nil {
		tables.Add(key, t)
	}
	return t, err
}

// privateTable opens a segment for one pass, and leaves the caches as they are.
func (s *Store) privateTable(seg *Segment) (*table, error) {
	t, _ := s.small.Peek(tableKey{seg.ID, seg.sum})
	return openTable(s.newFile(seg, t), readerOptions)
}

// newFile returns the bytes of a segment: those of known, if it is not nil.
func (s *Store) newFile(seg *Segment, known *table) *file {
	if known != nil {
		return known.file
	}
	return &file{dev: s.dev, vol: s.vol, seg: *seg}
}

// setFileNum assigns to a field whose type is internal to Pebble.
func setFileNum[T ~uint64](field *T, n uint64) { *field = T(n) }
