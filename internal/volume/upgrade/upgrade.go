// Package upgrade brings a volume that an earlier release made to the current format.
//
// It first turns the features on in the superblock, which keeps earlier releases out, and
// then converts what is stored. A volume works after any of those steps, so a power cut
// loses nothing, and another run does the rest.
package upgrade

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/leader"
)

// Options say how to open the volume.
type Options struct {
	// MetaDevice is the volume's metadata device, if it is not where mkfs found it.
	MetaDevice string
}

// Device is Volume for the volume on a device.
func Device(ctx context.Context, device string, o Options) (format.Features, error) {
	v, err := volume.Open(device, volume.Options{MetaPath: o.MetaDevice})
	if err != nil {
		return 0, err
	}
	added, err := Volume(ctx, v)
	if err != nil {
		err = fmt.Errorf("%s: %w", device, err)
	}
	return added, errors.Join(err, v.Close())
}

// Volume turns on every feature that this build knows, on a volume with no members, and
// returns those that were off or unfinished. It is safe to interrupt and run again.
func Volume(ctx context.Context, v *volume.Volume) (format.Features, error) {
	added, err := v.Upgrade()
	if err != nil {
		return added, err
	}
	added, err = leader.FinishUpgrade(ctx, v, added)
	if err != nil {
		return added, fmt.Errorf("index the leader's tree: %w; the volume works as before, so mend that and run the upgrade again", err)
	}
	return added, nil
}
