package volume

import (
	"crypto/rand"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// The fewest blocks that each region needs.
const (
	MinMetaBlocks = 8 << 20 / blockdev.BlockSize
	minDataBlocks = 4 << 20 / blockdev.BlockSize
)

// NumberBatch is how many inode numbers, positions or ids a node draws at once.
// It is a multiple of the lock range. The first batch belongs to mkfs.
const NumberBatch = 1 << 15

// A Layout says what Format should make.
type Layout struct {
	// MetaBlocks is the size of the metadata region; 0 for the default.
	MetaBlocks uint64
	// Meta is a second device for the metadata, and MetaPath its path.
	Meta     blockdev.Device
	MetaPath string
	// UID and GID own the root directory.
	UID, GID uint32
	// Without leaves features off, as an earlier release did.
	Without format.Features
}

// defaultMetaBlocks returns the share of a device that goes to metadata: an
// eighth of the first 64 GiB, where small files are likeliest, and 2% of the rest.
func defaultMetaBlocks(device uint64) uint64 {
	const small = 64 << 30 / blockdev.BlockSize
	blocks := min(device, small)/8 + (device-min(device, small))/50
	return max(MinMetaBlocks, blocks&^(format.HeaderBlocks-1))
}

// Regions returns where the two regions go on devices of the given sizes.
func (l Layout) Regions(data, meta uint64) (regions [format.Regions]blockdev.Extent, err error) {
	const header = format.HeaderBlocks
	after := func(size, used uint64) blockdev.Extent {
		return blockdev.Extent{Start: blockdev.BlockNo(used), Count: size - min(size, used)}
	}
	switch {
	case l.Meta != nil && l.MetaBlocks > after(meta, header).Count:
		return regions, fmt.Errorf("the metadata device has no room for %d MiB", l.MetaBlocks>>8)
	case l.Meta != nil && l.MetaBlocks == 0:
		l.MetaBlocks = after(meta, header).Count
	case l.MetaBlocks == 0:
		l.MetaBlocks = defaultMetaBlocks(data)
	}
	regions[format.Meta] = blockdev.Extent{Start: header, Count: l.MetaBlocks}
	regions[format.Data] = after(data, header+l.MetaBlocks)
	if l.Meta != nil {
		regions[format.Data] = after(data, header)
	}
	if regions[format.Meta].Count < MinMetaBlocks || regions[format.Data].Count < minDataBlocks {
		return regions, fmt.Errorf("too small: a volume needs 1 MiB for its header, %d MiB for metadata and %d MiB for data; these would be %d and %d MiB",
			MinMetaBlocks>>8, minDataBlocks>>8, regions[format.Meta].Count>>8, regions[format.Data].Count>>8)
	}
	return regions, nil
}

// Format makes an empty volume, whatever the devices hold. The superblocks go
// last, so a device is never taken for a volume that is half made.
func Format(data blockdev.Device, l Layout) (*Volume, error) {
	v := &Volume{Meta: data, Data: data, Super: format.Super{Version: format.Version, MetaPath: l.MetaPath}}
	v.Super.Features = format.AllFeatures &^ l.Without
	if l.Meta != nil {
		v.Meta, v.Super.Role = l.Meta, format.RoleData
	}
	for _, secret := range [][]byte{v.ID[:], v.Super.ClusterKey[:], v.Super.NameKey[:], v.Super.ArchiveID[:]} {
		_, _ = rand.Read(secret) // never fails
	}
	var sizes [format.Regions]uint64
	for r := range format.Regions {
		var err error
		sizes[r], err = v.Device(r).Size()
		if err != nil {
			return nil, err
		}
	}
	regions, err := l.Regions(sizes[format.Data], sizes[format.Meta])
	if err != nil {
		return nil, err
	}
	for _, step := range []func() error{
		v.clearHeaders,
		func() error { return v.writeFirstCommit(regions, l) },
		v.writeSupers,
	} {
		if err := step(); err != nil {
			return nil, err
		}
		if err := v.flush(); err != nil {
			return nil, err
		}
	}
	return v, nil
}

func (v *Volume) flush() error {
	if err := v.Data.Flush(); err != nil || !v.Split() {
		return err
	}
	return v.Meta.Flush()
}

func (v *Volume) clearHeaders() error {
	zeros := blockdev.Buffer(format.HeaderBlocks)
	if err := v.Data.WriteAt(zeros, 0); err != nil || !v.Split() {
		return err
	}
	return v.Meta.WriteAt(zeros, 0)
}

func (v *Volume) writeSupers() error {
	if v.Split() {
		meta := v.Super
		meta.Role = format.RoleMeta
		if err := v.writeBoth(v.Meta, format.KindSuper, format.SuperBlock, 1, meta.Encode()); err != nil {
			return err
		}
	}
	return v.writeBoth(v.Data, format.KindSuper, format.SuperBlock, 1, v.Super.Encode())
}

func (v *Volume) writeFirstCommit(regions [format.Regions]blockdev.Extent, l Layout) error {
	now := time.Now()
	s, err := Load(btree.NewReader(v.Meta, v.ID, 8), format.Commit{
		Term: 1, Number: 1, NextNumber: NumberBatch, NextMember: 1, NextOrder: 1, LastSeq: format.Seq(now.UnixNano()),
	})
	if err != nil {
		return err
	}
	if v.Super.Features.Has(format.FeatureIndexedTree) {
		s.BuildIndex()
	}
	for r, e := range regions {
		s.Region[r].Add(e)
		s.Free[r].Add(e)
		s.Commit.DeviceBlocks[r] = uint64(e.End())
	}
	if !v.Split() {
		s.Commit.DeviceBlocks[format.Meta] = s.Commit.DeviceBlocks[format.Data]
	}
	space := &initialAllocator{state: s, next: regions[format.Meta].Start}
	store := lsm.NewStore(v.Meta, v.ID, lsm.Options{CacheBytes: 1 << 20})
	defer store.Close()
	seg, err := store.Write(rootItems(now, l), space)
	if err != nil {
		return err
	}
	s.PutSegment(seg)
	nodes := space.take(2)
	s.TreeSpace.Add(nodes)
	locations := slices.Repeat([]btree.Location{{At: nodes.Start, Copy: nodes.Start + 1}}, s.NodesToWrite()) // one
	if _, err := s.WriteTree(locations); err != nil {
		return err
	}
	for slot := range blockdev.BlockNo(format.Slots) {
		if err := v.writeBoth(v.Meta, format.KindClaim, format.ClaimBlocks+slot, 0, new(format.Claim).Encode()); err != nil {
			return err
		}
	}
	return v.WriteCommit(0, 0, &s.Commit)
}

func rootItems(now time.Time, l Layout) []lsm.Item {
	root := format.Inode{
		Mode: syscall.S_IFDIR | 0o755, UID: l.UID, GID: l.GID, Nlink: 2,
		Ctime: now, Mtime: now, Atime: now, Btime: now, MetaSeq: format.Seq(now.UnixNano()),
	}
	var items []lsm.Item
	if !l.Without.Has(format.FeatureArchiveIndex) {
		items = append(items, lsm.Item{Key: format.ItemIndexProgress.Key().Bytes(), Value: format.IndexComplete().Encode()})
	}
	if !l.Without.Has(format.FeatureHistory) {
		items = append(items, lsm.Item{Key: format.ItemHistory.Key().Bytes(), Value: format.HistoryReach{Oldest: root.MetaSeq}.Encode()})
	}
	if !l.Without.Has(format.FeatureDataChecksums) {
		complete := format.DevicePass{Began: now, Ended: now}
		items = append(items, lsm.Item{Key: format.ItemChecksumPass.Key().Bytes(), Value: complete.Encode()})
	}
	return append(items,
		lsm.Item{Key: format.RootIno.Key(format.TypeInode, 0, 0).Bytes(), Value: root.Encode()},
		lsm.Item{Key: format.IndexKey(format.ZoneMeta, root.MetaSeq, format.RootIno).Bytes(), Value: format.EncodeIndexEntry(format.Directory)},
	)
}

// initialAllocator hands out the start of a new metadata region.
type initialAllocator struct {
	state *State
	next  blockdev.BlockNo
}

func (f *initialAllocator) take(blocks uint64) blockdev.Extent {
	e := blockdev.Extent{Start: f.next, Count: blocks}
	f.next = e.End()
	f.state.Free[format.Meta].Remove(e)
	return e
}

func (f *initialAllocator) NewID() (lsm.SegmentID, error) { return 1, nil }

func (f *initialAllocator) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	return []blockdev.Extent{f.take(blocks)}, nil
}

// Free has nothing to do: a failure abandons the whole volume.
func (f *initialAllocator) Free([]blockdev.Extent) {}
