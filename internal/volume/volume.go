package volume

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/devhold"
	"github.com/scout-archive/scout/internal/volume/format"
)

// errNotVolume marks a device with no Scout superblock.
var errNotVolume = errors.New("not a Scout volume")

// A Volume is an open volume. Meta and Data are one device unless mkfs put
// the metadata on a second.
type Volume struct {
	ID blockdev.VolumeID
	// Super has only those features that every good copy of the superblock has.
	Super      format.Super
	Meta, Data blockdev.Device

	holds []*devhold.Hold
}

// Options say how to open a volume.
type Options struct {
	// MetaPath is the metadata device, where it is not the one that mkfs recorded.
	MetaPath string
	ReadOnly bool
	// NoHold is for a caller that holds the devices itself.
	NoHold bool
}

// Open opens the volume whose data is on the device at path. Until Close, its block
// devices are held, so that this host's other tools see that they are in use.
func Open(path string, o Options) (*Volume, error) {
	data, err := blockdev.Open(path, blockdev.Options{ReadOnly: o.ReadOnly})
	if err != nil {
		return nil, err
	}
	v, err := identify(data)
	if err == nil {
		err = v.openMeta(o)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), data.Close())
	}
	if err := v.checkSizes(); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), v.Close())
	}
	if o.NoHold {
		return v, nil
	}
	paths := []string{path}
	if v.Split() {
		paths = append(paths, cmp.Or(o.MetaPath, v.Super.MetaPath))
	}
	for _, device := range paths {
		hold, err := devhold.Take(device, v.usedOnThisHost)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("%s: %w", device, err), v.Close())
		}
		v.holds = append(v.holds, hold)
	}
	return v, nil
}

// OnDevice returns the volume that is wholly on an open device.
func OnDevice(dev blockdev.Device) (*Volume, error) {
	v, err := identify(dev)
	if err != nil {
		return nil, err
	}
	if v.Super.Role != format.RoleWhole {
		return nil, errors.New("the device holds only a part of its volume")
	}
	return v, v.checkSizes()
}

func (v *Volume) openMeta(o Options) error {
	switch {
	case v.Super.Role == format.RoleMeta:
		return errors.New("this is the metadata device of a volume; name its data device")
	case v.Super.Role == format.RoleWhole && o.MetaPath != "":
		return errors.New("this volume has no separate metadata device")
	case v.Super.Role == format.RoleWhole:
		return nil
	case o.MetaPath == "":
		o.MetaPath = v.Super.MetaPath
	}
	dev, err := blockdev.Open(o.MetaPath, blockdev.Options{ReadOnly: o.ReadOnly})
	if err != nil {
		return fmt.Errorf("metadata device: %w; name it with --meta-device", err)
	}
	meta, err := identify(dev)
	if err == nil && (meta.ID != v.ID || meta.Super.Role != format.RoleMeta) {
		err = errors.New("not the metadata device of this volume")
	}
	if err != nil {
		return errors.Join(fmt.Errorf("%s: %w; name the right one with --meta-device", o.MetaPath, err), dev.Close())
	}
	v.Meta = dev
	v.Super.Features &= meta.Super.Features
	return nil
}

func identify(dev blockdev.Device) (*Volume, error) {
	size, err := dev.Size()
	if err != nil {
		return nil, err
	}
	id, payload, err := readSuper(dev, size)
	if err != nil {
		return nil, err
	}
	super, err := format.ParseSuper(payload)
	switch {
	case err != nil:
		return nil, err
	case super.Version != format.Version:
		return nil, fmt.Errorf("the volume has format %d and this build reads format %d; use a newer Scout",
			super.Version, format.Version)
	case size < format.HeaderBlocks:
		return nil, errors.New("the device is truncated inside its header")
	}
	v := &Volume{ID: id, Super: super, Meta: dev, Data: dev}
	if err := v.reconcileFeatures(); err != nil {
		return nil, err
	}
	return v, nil
}

// readSuper returns the first good copy of the superblock. If the two are of different
// volumes, one is stale or misplaced, and the second is used only if the claim block
// after it is of the same volume.
func readSuper(dev blockdev.Device, size uint64) (id blockdev.VolumeID, payload []byte, err error) {
	failure := errNotVolume
	for at := format.SuperBlock; at <= format.CopyDistance && uint64(at) < size; at += format.CopyDistance {
		block := blockdev.Buffer(1)
		if err := dev.ReadAt(block, at); err != nil {
			failure = err
		} else if h, _, err := blockdev.Inspect(block); err == nil && h.Kind == format.KindSuper && h.At == at {
			if payload == nil || h.Volume != id && ownsBlock(dev, h.Volume, at+format.ClaimBlocks) {
				id, payload = h.Volume, blockdev.Payload(block)
			}
		}
	}
	if payload == nil {
		return id, nil, failure
	}
	return id, payload, nil
}

func ownsBlock(dev blockdev.Device, id blockdev.VolumeID, at blockdev.BlockNo) bool {
	block := blockdev.Buffer(1)
	if dev.ReadAt(block, at) != nil {
		return false
	}
	h, _, err := blockdev.Inspect(block)
	return err == nil && h.Volume == id
}

// checkSizes refuses a device that is shorter than the volume on it.
func (v *Volume) checkSizes() error {
	commit, err := v.LastCommit()
	if err != nil {
		return err
	}
	for r := range format.Regions {
		size, err := v.Device(r).Size()
		if err != nil {
			return err
		}
		if want := commit.DeviceBlocks[r]; size < want {
			return fmt.Errorf("the %s device is truncated: it has %d of the volume's %d bytes",
				r, size*blockdev.BlockSize, want*blockdev.BlockSize)
		}
	}
	return nil
}

// Device returns the device that holds a region.
func (v *Volume) Device(r format.Region) blockdev.Device {
	if r == format.Meta {
		return v.Meta
	}
	return v.Data
}

// Split reports whether the regions are on two devices.
func (v *Volume) Split() bool { return v.Super.Role != format.RoleWhole }

// Close closes the devices.
func (v *Volume) Close() error {
	err := v.Data.Close()
	if v.Split() {
		err = errors.Join(err, v.Meta.Close())
	}
	for _, hold := range v.holds {
		err = errors.Join(err, hold.Close())
	}
	v.holds = nil
	return err
}
