package mkfs

import (
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// UpgradeOptions say how to open the volume.
type UpgradeOptions struct {
	// MetaDevice is the volume's metadata device, if it is not where mkfs found it.
	MetaDevice string
}

// Upgrade turns on every feature that this build knows, on a volume with no
// members, and returns those that were off. It is safe to interrupt and run again.
func Upgrade(device string, o UpgradeOptions) (format.Features, error) {
	v, err := volume.Open(device, volume.Options{MetaPath: o.MetaDevice})
	if err != nil {
		return 0, err
	}
	added, err := v.Upgrade()
	if err != nil {
		err = fmt.Errorf("%s: %w", device, err)
	}
	return added, errors.Join(err, v.Close())
}
