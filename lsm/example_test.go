package lsm_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/lsm"
)

// Two commits are written, and then compacted into one segment.
func Example() {
	dev := tempDevice()
	defer dev.Close()
	store := lsm.NewStore(dev, blockdev.VolumeID{1}, lsm.Options{})
	defer store.Close()
	alloc := &bumpAllocator{}

	// A real caller keeps the manifest somewhere durable.
	var manifest []lsm.Segment
	commit := func(order uint64, items ...lsm.Item) {
		seg, err := store.Write(items, alloc)
		check(err)
		check(dev.Flush())
		seg.Order = order
		manifest = append(manifest, seg)
	}
	commit(1, lsm.Item{Key: []byte("apple"), Value: []byte("green")}, lsm.Item{Key: []byte("plum"), Value: []byte("purple")})
	commit(2, lsm.Item{Key: []byte("apple"), Value: []byte("red")}, lsm.Item{Key: []byte("plum"), Deleted: true})

	version := lsm.NewVersion(manifest)
	val, _, err := store.Get(version, []byte("apple"))
	check(err)
	fmt.Printf("%d segments: apple is %s\n", len(manifest), val)

	// The outputs of a job replace its inputs, which here are the whole manifest.
	var planner lsm.Planner
	job, found, err := planner.Plan(version, nil, lsm.Policy{Level0Trigger: 2})
	check(err)
	if found {
		result, err := store.Compact(context.Background(), job, version, alloc)
		check(err)
		check(dev.Flush())
		manifest = result.Outputs
	}
	check(store.Scan(lsm.NewVersion(manifest), nil, nil, func(key, val []byte) bool {
		fmt.Printf("%d segment: %s is %s\n", len(manifest), key, val)
		return true
	}))

	// Output:
	// 2 segments: apple is red
	// 1 segment: apple is red
}

// bumpAllocator gives out ids and blocks in order, and never reuses any.
type bumpAllocator struct {
	lastID lsm.SegmentID
	next   blockdev.BlockNo
}

func (a *bumpAllocator) NewID() (lsm.SegmentID, error) {
	a.lastID++
	return a.lastID, nil
}

func (a *bumpAllocator) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	e := blockdev.Extent{Start: a.next, Count: blocks}
	a.next = e.End()
	return []blockdev.Extent{e}, nil
}

func (*bumpAllocator) Free([]blockdev.Extent) {}

// tempDevice returns a device of 256 blocks on a temporary file. The file has no
// name, so it goes when the device is closed.
func tempDevice() blockdev.Device {
	image, err := os.CreateTemp("", "example-*.img")
	check(err)
	defer os.Remove(image.Name())
	defer image.Close()
	check(image.Truncate(256 * blockdev.BlockSize))
	dev, err := blockdev.Open(image.Name(), blockdev.Options{})
	check(err)
	return dev
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
