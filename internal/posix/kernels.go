package posix

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Kernel is a mount's caches, for what they need beyond hearing of lost locks.
type Kernel interface {
	// Grew returns once the kernel has at least the new size, and reports whether the
	// file is open for reading. If the change was this node's, ctx is that of its call.
	Grew(ctx context.Context, g Growth) (watching bool)
	// FreeReservations drops the pages that have a Reservation.
	FreeReservations()
}

// SetKernel must come before the kernel opens any file.
func (fs *FS) SetKernel(k Kernel) { fs.kernel.Store(&k) }

const (
	// distrust has a node drop what its kernel has cached, which no permission of a namespace guards.
	distrust call.Method[call.None, call.None] = "distrust"
	// freeReservations calls the Kernel's method of that name, and answers with the node's Trims.
	freeReservations call.Method[call.None, uint64] = "free-reservations"
)

// Routes is what the file system answers to other nodes.
func (fs *FS) Routes() call.Routes {
	return call.Routes{
		distrust.HandleOne(func(context.Context, call.None) (call.None, error) {
			fs.node.Distrust()
			return call.None{}, nil
		}),
		grew.HandleOne(func(ctx context.Context, g Growth) (bool, error) { return fs.tellKernel(ctx, g), nil }),
		freeReservations.HandleOne(func(context.Context, call.None) (uint64, error) {
			fs.freeOwnReservations()
			return fs.node.Trims(), nil
		}),
	}
}

// toNode reaches the routes of one node, or fails with node.ErrNoMember.
func (fs *FS) toNode(id format.MemberID) call.Transport {
	return func(ctx context.Context, method string, request []byte, each func([]byte) error) error {
		return fs.node.Ask(ctx, node.Question{Member: id, Method: method, Body: request}, each)
	}
}

// mounts returns the active members that serve a kernel.
func (fs *FS) mounts(ctx context.Context) (ids []format.MemberID, err error) {
	status, err := fs.node.Status(ctx)
	if err != nil {
		return nil, err
	}
	for _, m := range status.GetMembers() {
		record, err := format.ParseMember(m.GetRecord())
		if err != nil {
			return nil, err
		}
		if record.Mount != "" && record.Standing == format.Active {
			ids = append(ids, format.MemberID(m.GetId()))
		}
	}
	return ids, nil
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
	mounts, err := fs.mounts(ctx)
	if err != nil {
		return false, err
	}
	for _, id := range mounts {
		_, err = distrust.Last(ctx, fs.toNode(id), call.None{})
		if errors.Is(err, node.ErrNoMember) {
			missed = true
		} else if err != nil {
			return false, fmt.Errorf("have node %d drop its kernel's caches: %w", id, err)
		}
	}
	return missed, nil
}
