package volume

import (
	"errors"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Upgrade turns on every feature that this build knows, and returns those that were off.
// It refuses a volume with a member that may be running, since a node reads the
// superblock only when it joins. After a power cut or an error it can be run again.
func (v *Volume) Upgrade() (format.Features, error) {
	if err := v.requireNoMembers(); err != nil {
		return 0, err
	}
	added := format.AllFeatures &^ v.Super.Features
	if err := v.upgradeDevice(v.Data, v.Super.Role); err != nil {
		return 0, err
	}
	if v.Split() {
		if err := v.upgradeDevice(v.Meta, format.RoleMeta); err != nil {
			return 0, err
		}
	}
	v.Super.Features = format.AllFeatures
	if err := v.requireNoMembers(); err != nil {
		return added, fmt.Errorf("a node joined during the upgrade, and may not have seen it: %w", err)
	}
	return added, nil
}

// requireNoMembers is stricter than InUse. A paused node on another host writes
// no heartbeat, and would go on later with the superblock that it read before.
func (v *Volume) requireNoMembers() error {
	busy, err := v.InUse()
	if err != nil {
		return err
	}
	if busy {
		return errors.New("the volume is in use; stop all its nodes first")
	}
	commit, err := v.LastCommit()
	if err != nil || commit.Coordinator == "" {
		return err
	}
	s, err := Load(btree.NewReader(v.Meta, v.ID, 64), commit)
	if err != nil {
		return fmt.Errorf("read the list of members: %w; run scoutctl check", err)
	}
	if alive, unknown := s.countRunning(); alive+unknown > 0 {
		return errors.New("a node on another host never left the volume; if all its nodes are off, run scoutctl takeover first")
	}
	return nil
}

// upgradeDevice rewrites both copies of a device's superblock. A volume with no good
// copy cannot be opened, so a power cut must never be able to tear both. Each copy is
// therefore flushed before the other is written, and a copy that an earlier power cut
// tore is written first.
func (v *Volume) upgradeDevice(dev blockdev.Device, role format.Role) error {
	super := v.Super
	super.Role, super.Features = role, format.AllFeatures
	first, second := format.SuperBlock, format.SuperBlock+format.CopyDistance
	if _, err := v.ReadHeader(dev, format.KindSuper, second); err != nil {
		first, second = second, first
	}
	block := blockdev.Buffer(1)
	for _, at := range []blockdev.BlockNo{first, second} {
		// A run that was killed may have left a write that can be read but is not yet durable.
		if err := dev.Flush(); err != nil {
			return err
		}
		v.seal(block, format.KindSuper, at, 1, super.Encode())
		if err := dev.WriteAt(block, at); err != nil {
			return fmt.Errorf("write the superblock at block %d: %w", at, err)
		}
	}
	return dev.Flush()
}

// reconcileFeatures compares the good copies of a device's superblock, which differ
// after an interrupted upgrade. A bit in either keeps out a build that does not
// know it. Only a bit in both may be used, or else the loss of one block would
// let an older build in.
func (v *Volume) reconcileFeatures() error {
	seen := v.Super.Features
	for _, at := range []blockdev.BlockNo{format.SuperBlock, format.SuperBlock + format.CopyDistance} {
		payload, err := v.ReadHeader(v.Data, format.KindSuper, at)
		if err != nil {
			continue
		}
		if super, err := format.ParseSuper(payload); err == nil {
			seen |= super.Features
			v.Super.Features &= super.Features
		}
	}
	if unknown := seen &^ format.AllFeatures; unknown != 0 {
		return fmt.Errorf("the volume uses features %s that this build lacks; use a newer Scout", unknown)
	}
	return nil
}
