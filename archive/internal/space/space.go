// Package space keeps room on the device, by releasing files.
//
// Below release_at it does nothing, and reads cost nothing. Above, it asks the
// nodes what they have opened, and releases closed files, coolest first, down to
// release_to. Files that wait for a copy get it at once. Above force_at, open
// files follow. Pinned files are not in the index that it reads, and files that a
// node holds, because they are being staged whole or wait to grow, are passed over.
package space

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/coolness"
	"github.com/scout-archive/scout/internal/format"
)

const (
	// A writer is refused only after this many rounds in a row have freed nothing.
	// The kernel tells of a close, and a node of a deletion, a moment late.
	lastTries = 3
	tryPause  = 50 * time.Millisecond
)

// A Keeper serves one agent. Its methods are safe for concurrent use.
type Keeper struct {
	Client   *client.Client
	Policies *policy.Source
	// Follow gives a task to each file that needs one, and Archive copies files now.
	Follow  func() (more bool, err error)
	Archive func(context.Context, []client.Ino) ([]error, error)
	Log     *slog.Logger

	// failed is when a copy last failed.
	failed atomic.Pointer[time.Time]

	mu sync.Mutex
	// pressed is when the device was last seen to be short, and releasing is set
	// from passing release_at until reaching release_to.
	pressed   time.Time
	releasing bool
	// rested is when copies that failed are worth hurrying again.
	rested time.Time
	// passed is the last arrival up to which all are released or ranked under
	// measure. Starting afresh only costs time.
	passed  format.Key
	measure coolness.Measure
}

// Release releases files if the device has passed release_at.
func (k *Keeper) Release(ctx context.Context) error {
	r, err := k.newRound(ctx, 0)
	if err != nil || !r.isDue() {
		return err
	}
	_, err = k.release(ctx, 0)
	return err
}

// Hurry copies some of the files that were waiting when the device was last
// short, and reports whether there may be more.
func (k *Keeper) Hurry(ctx context.Context) (more bool, err error) {
	k.mu.Lock()
	pressed, resting := k.pressed, time.Now().Before(k.rested)
	k.mu.Unlock()
	if pressed.IsZero() || resting {
		return false, nil
	}
	more, err = k.archiveWaiting(ctx, pressed, false)
	k.mu.Lock()
	defer k.mu.Unlock()
	if failed := k.failed.Swap(nil); !more && failed != nil {
		k.rested = failed.Add(quiet)
	} else if !more && err == nil && k.pressed.Equal(pressed) {
		k.pressed = time.Time{}
	}
	return more, err
}

// MakeRoom returns once some bytes are free, or reports that they cannot be.
func (k *Keeper) MakeRoom(ctx context.Context, bytes uint64) (made bool, err error) {
	for idle := 0; idle <= lastTries && err == nil; {
		var r *round
		if r, err = k.release(ctx, bytes); err != nil {
			break
		}
		if r.free() >= bytes || r.isHopeless() {
			return r.free() >= bytes, nil
		}
		var copied bool
		if copied, err = k.archiveWaiting(ctx, time.Now(), idle > 0); copied || r.released {
			idle = 0
		} else {
			idle++
			time.Sleep(tryPause)
		}
	}
	if err != nil && ctx.Err() == nil {
		k.Log.Warn("could not make room for a writer", slog.String("error", err.Error()))
	}
	return false, err
}

// release is one round, by one agent at a time.
func (k *Keeper) release(ctx context.Context, wanted uint64) (r *round, err error) {
	err = k.Client.Exclusively(ctx, "space", true, func() error {
		if r, err = k.newRound(ctx, wanted); err != nil || r.isHopeless() || wanted > 0 && r.free() >= wanted {
			return err
		}
		return r.run()
	})
	return r, err
}

// A round is one try at getting down to release_to.
type round struct {
	*Keeper
	ctx      context.Context
	catalog  *client.Catalog
	limits   config.Space
	hasRepos bool
	began    time.Time
	after    format.Key // the round's passed
	released bool
	// wanted is how much a writer is waiting for.
	wanted, total, used uint64
	inUse
	// spared is the files that this round has met and left.
	spared map[client.Ino]bool
}

func (k *Keeper) newRound(ctx context.Context, wanted uint64) (*round, error) {
	p, err := k.Policies.Current(ctx)
	if err != nil {
		return nil, err
	}
	usage, err := k.Client.Usage(ctx)
	return &round{
		Keeper: k, ctx: ctx, catalog: k.Client.Catalog(), limits: p.Space, hasRepos: len(p.Repos) > 0, began: time.Now(), spared: map[client.Ino]bool{},
		wanted: wanted, total: usage.Data.Total, used: usage.Data.Total - usage.Data.Free,
	}, err
}

func (r *round) share(percent float64) uint64 { return uint64(float64(r.total) * percent / 100) }

func (r *round) free() uint64 { return r.total - r.used }

// short reports whether more should be released.
func (r *round) short() bool { return r.used > r.share(r.limits.ReleaseTo) || r.free() < r.wanted }

// forced reports whether open files may be.
func (r *round) forced() bool { return r.used >= r.share(r.limits.ForceAt) || r.free() < r.wanted }

// isHopeless reports whether no release could help.
func (r *round) isHopeless() bool { return !r.hasRepos || r.wanted > r.total }

func (r *round) isDue() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.releasing = r.short() && (r.releasing || r.used >= r.share(r.limits.ReleaseAt))
	return r.releasing
}

// run returns once what it has freed can be used.
func (r *round) run() error {
	r.mu.Lock()
	if r.measure != r.limits.Coolness {
		r.measure, r.passed = r.limits.Coolness, format.Key{}
	}
	r.pressed, r.after = r.began, r.passed
	r.mu.Unlock()
	err := r.gather()
	if err == nil {
		err = r.releaseClosed()
	}
	if err == nil && r.forced() {
		err = r.releaseOpen()
	}
	r.mu.Lock()
	r.passed, r.releasing = r.after, r.short()
	r.mu.Unlock()
	return errors.Join(err, r.Client.Sync(r.ctx))
}
