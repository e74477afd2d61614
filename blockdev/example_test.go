package blockdev_test

import (
	"fmt"
	"log"
	"os"

	"github.com/scout-archive/scout/blockdev"
)

// A block is sealed with its identity, and a reader says which block it expects.
func Example() {
	dev := tempDevice()
	defer dev.Close()

	header := blockdev.Header{Volume: blockdev.VolumeID{1}, Kind: blockdev.KindTree, At: 7, Version: 1}
	block := blockdev.Buffer(1)
	copy(blockdev.Payload(block), "hello")
	blockdev.Seal(block, header)
	check(dev.WriteAt(block, header.At))
	check(dev.Flush())

	read := blockdev.Buffer(1)
	check(dev.ReadAt(read, header.At))
	_, err := blockdev.Verify(read, header)
	check(err)
	fmt.Printf("%s\n", blockdev.Payload(read)[:5])

	// Had a later write of the block been lost, its reader would notice.
	header.Version = 2
	_, err = blockdev.Verify(read, header)
	fmt.Println(err)
	fmt.Println("bad block:", blockdev.IsBadBlock(err))

	// Output:
	// hello
	// tree block 7: block mismatch: has version 1, not 2
	// bad block: true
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
