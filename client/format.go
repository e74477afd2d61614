package client

import "github.com/scout-archive/scout/internal/volume/mkfs"

// FormatOptions say what Format should make.
type FormatOptions struct {
	// Size creates a sparse image file of that many bytes, or resizes one. With 0,
	// the device must exist.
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

// Format makes an empty volume, as scoutctl mkfs does. Its root belongs to the
// calling user. It never takes a device that is in use, and changes nothing
// unless all its checks pass.
func Format(device string, o FormatOptions) error {
	_, err := mkfs.Format(device, mkfs.Options{Size: o.Size, MetaSize: o.MetaSize, MetaDevice: o.MetaDevice, Force: o.Force})
	return err
}
