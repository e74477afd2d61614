package member

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/leader"
)

// TakeoverOptions say how to open the volume.
type TakeoverOptions struct {
	// MetaDevice is the volume's metadata device, if it is not where mkfs found it.
	MetaDevice string
}

// Takeover declares that every node of a volume is off, so that any host or etcd
// cluster may coordinate it next. It refuses a volume that is seen to be in use,
// but cannot see a paused node on another host: the caller vouches for those.
func Takeover(ctx context.Context, device string, o TakeoverOptions) error {
	self, err := process.Self()
	if err != nil {
		return err
	}
	v, err := volume.Open(device, volume.Options{MetaPath: o.MetaDevice})
	if err != nil {
		return err
	}
	coordinator := election.NewLocal().Join()
	err = leader.Takeover(ctx, leader.Options{
		Volume: v, Coordinator: coordinator, Process: self, Nonce: rand.Uint64(), Log: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		err = fmt.Errorf("%s: %w", device, err)
	}
	return errors.Join(err, coordinator.Close(), v.Close())
}
