package posix

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/call"
	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/node"
)

// distrust has a node drop what its kernel has cached, which no permission of a namespace guards.
const distrust call.Method[call.None, call.None] = "distrust"

// Routes is what the file system answers to other nodes.
func (fs *FS) Routes() call.Routes {
	return call.Routes{distrust.HandleOne(func(context.Context, call.None) (call.None, error) {
		fs.node.Distrust()
		return call.None{}, nil
	})}
}

// announceLimits returns once no mount's kernel holds what it was told under earlier limits.
func (fs *FS) announceLimits(ctx context.Context) error {
	l, err := fs.limits(ctx)
	if err != nil || l.Announced == l.Revision {
		return err
	}
	for missed := true; missed; {
		if missed, err = fs.distrustMounts(ctx); err == nil && missed {
			err = fs.node.SyncAll(ctx) // waits until that node is back, or has been put out
		}
		if err != nil {
			return err
		}
	}
	return fs.commitLimits(ctx, func(stored *format.Limits) { stored.Announced = max(stored.Announced, l.Revision) })
}

func (fs *FS) distrustMounts(ctx context.Context) (missed bool, err error) {
	status, err := fs.node.Status(ctx)
	if err != nil {
		return false, err
	}
	for _, m := range status.GetMembers() {
		record, err := format.ParseMember(m.GetRecord())
		if err != nil {
			return false, err
		}
		if record.Mount == "" || record.Standing != format.Active {
			continue
		}
		_, err = distrust.Last(ctx, func(ctx context.Context, method string, request []byte, each func([]byte) error) error {
			return fs.node.Ask(ctx, node.Question{Member: format.MemberID(m.GetId()), Method: method, Body: request}, each)
		}, call.None{})
		if errors.Is(err, node.ErrNoMember) {
			missed = true
		} else if err != nil {
			return false, fmt.Errorf("have node %d drop its kernel's caches: %w", m.GetId(), err)
		}
	}
	return missed, nil
}
