package btree_test

import (
	"fmt"
	"log"
	"os"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
)

// Each flush gives a new root, and the old root can still be read.
func Example() {
	dev := tempDevice()
	defer dev.Close()
	reader := btree.NewReader(dev, blockdev.VolumeID{1}, 64)
	writer := btree.NewWriter(reader, btree.Ref{})

	// The caller allocates space. This one never reuses any.
	var next blockdev.BlockNo
	commit := func(version uint64) btree.Ref {
		locations := make([]btree.Location, writer.Dirty())
		for i := range locations {
			locations[i] = btree.Location{At: next, Copy: next + 1}
			next += 2
		}
		root, freed, err := writer.Flush(version, locations)
		check(err)
		check(dev.Flush())
		fmt.Printf("version %d: wrote %v, freed %v\n", version, locations, freed)
		return root
	}

	check(writer.Put([]byte("apple"), []byte("green")))
	check(writer.Put([]byte("plum"), []byte("purple")))
	first := commit(1)
	check(writer.Put([]byte("apple"), []byte("red")))
	second := commit(2)

	old, _, err := reader.Get(first, []byte("apple"))
	check(err)
	fmt.Printf("apple was %s\n", old)
	check(reader.Scan(second, nil, nil, func(key, val []byte) error {
		fmt.Printf("%s is %s\n", key, val)
		return nil
	}))

	// Output:
	// version 1: wrote [{0 1}], freed []
	// version 2: wrote [{2 3}], freed [{0 1}]
	// apple was green
	// apple is red
	// plum is purple
}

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
