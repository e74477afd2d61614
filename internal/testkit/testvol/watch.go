package testvol

import "github.com/scout-archive/scout/blockdev"

// A Verb is a kind of device operation.
type Verb string

// The verbs.
const (
	Read  Verb = "read"
	Write Verb = "write"
	Flush Verb = "flush"
)

// An Op is a device operation that is about to happen.
type Op struct {
	Verb   Verb
	Blocks blockdev.Extent
	// Kind is that of the first block of a write; 0 for file data.
	Kind blockdev.Kind
}

// Watch returns a device that passes each operation to before, which may hold
// it up, or fail it by returning an error.
func Watch(dev blockdev.Device, before func(Op) error) blockdev.Device { return watched{dev, before} }

type watched struct {
	blockdev.Device
	before func(Op) error
}

func blocksOf(p []byte, at blockdev.BlockNo) blockdev.Extent {
	return blockdev.Extent{Start: at, Count: uint64(len(p) / blockdev.BlockSize)}
}

func (d watched) ReadAt(p []byte, at blockdev.BlockNo) error {
	if err := d.before(Op{Verb: Read, Blocks: blocksOf(p, at)}); err != nil {
		return err
	}
	return d.Device.ReadAt(p, at)
}

func (d watched) WriteAt(p []byte, at blockdev.BlockNo) error {
	header, _, _ := blockdev.Inspect(p) // file data has none
	if err := d.before(Op{Write, blocksOf(p, at), header.Kind}); err != nil {
		return err
	}
	return d.Device.WriteAt(p, at)
}

func (d watched) Flush() error {
	if err := d.before(Op{Verb: Flush}); err != nil {
		return err
	}
	return d.Device.Flush()
}
