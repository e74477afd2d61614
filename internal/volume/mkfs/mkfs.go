// Package mkfs makes and upgrades volumes, on devices that no node is using.
//
// It is the layer between the user's paths and package volume, which writes the format.
// Format refuses a device that is in use, and without Force one that holds anything that
// it recognises. It examines every device before it changes any. If it fails later, it
// removes the images that it created, but a device that it has begun to write is not restored.
package mkfs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Options say what Format should make.
type Options struct {
	// Size creates an image file of that many bytes, or resizes one. With 0, the
	// device must exist.
	Size int64
	// MetaSize is the size of the metadata region. The default is all of
	// MetaDevice, or else a share of the device.
	MetaSize int64
	// MetaDevice is a second device, for the metadata. If it does not exist, it is
	// created as an image with room for MetaSize.
	MetaDevice string
	// Force overwrites a file system, a partition table or a Scout volume.
	Force bool
}

// Result describes a new volume.
type Result struct {
	ID                   blockdev.VolumeID
	MetaBytes, DataBytes int64
}

// Format makes an empty volume, whose root belongs to the calling user. It never
// takes a device that is in use, and changes nothing unless all its checks pass.
func Format(device string, o Options) (f Result, err error) {
	if o.Size < 0 || o.MetaSize < 0 {
		return f, errors.New("a size cannot be negative")
	}
	targets, err := o.targets(device)
	if err != nil {
		return f, err
	}
	for _, t := range targets {
		defer func() { err = errors.Join(err, t.close(err != nil)) }()
		if err := t.examine(o); err != nil {
			return f, fmt.Errorf("%s: %w", t.path, err)
		}
	}
	data, meta := targets[0], targets[len(targets)-1]
	layout := volume.Layout{MetaBlocks: blocksFor(o.MetaSize), UID: uint32(os.Geteuid()), GID: uint32(os.Getegid())}
	if meta != data {
		layout.Meta, layout.MetaPath = meta, meta.path
	}
	regions, err := layout.Regions(uint64(data.size/blockdev.BlockSize), uint64(meta.size/blockdev.BlockSize))
	if err != nil {
		return f, fmt.Errorf("%s: %w", device, err)
	}
	if err := openTargets(targets); err != nil {
		return f, err
	}
	for _, t := range targets {
		if err := t.wipe(); err != nil {
			return f, err
		}
	}
	v, err := volume.Format(data, layout)
	if err != nil {
		return f, err
	}
	return Result{v.ID, int64(regions[format.Meta].Count) * blockdev.BlockSize, int64(regions[format.Data].Count) * blockdev.BlockSize}, nil
}

func blocksFor(bytes int64) uint64 {
	return (uint64(bytes) + blockdev.BlockSize - 1) / blockdev.BlockSize
}

// targets returns the data device, and then the metadata device if there is one.
func (o Options) targets(device string) ([]*target, error) {
	data := &target{path: device, size: o.Size, sizeFlag: "--size"}
	if o.MetaDevice == "" {
		return []*target{data}, nil
	}
	path, err := filepath.Abs(o.MetaDevice)
	if err != nil {
		return nil, err
	}
	if sameFile(device, path) {
		return nil, fmt.Errorf("%s: the metadata device must be a second device; leave out --meta-device to use one for both", device)
	}
	meta := &target{path: path, sizeFlag: "--meta-size"}
	if _, err := os.Stat(path); err != nil && o.MetaSize > 0 {
		meta.size = int64(format.HeaderBlocks+blocksFor(o.MetaSize)) * blockdev.BlockSize
	}
	return []*target{data, meta}, nil
}

// sameFile reports whether two paths, which need not exist, name one file.
func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	if errA == nil && errB == nil {
		return os.SameFile(infoA, infoB)
	}
	absA, _ := filepath.Abs(a)
	absB, _ := filepath.Abs(b)
	return absA == absB
}
