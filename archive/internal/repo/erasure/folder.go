package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

const (
	// maxCalls bounds the goroutines, and so the threads, that one hung component can hold.
	maxCalls = 32

	// readAvoidFor is how long reads prefer parity to a component that timed out.
	readAvoidFor = time.Minute

	// probeAvoidFor is how long Probe takes such a component for failed, even if the
	// object cannot be read without it.
	probeAvoidFor = 10 * time.Second

	// Objects hold every user's data, whatever the modes of their files.
	dirMode  = 0o700
	fileMode = 0o600
)

// A folder bounds the system calls in flight to one component, and remembers whether
// the last of them timed out.
type folder struct {
	path    string
	calls   chan struct{}
	faults  Faults                    // may be nil
	stalled atomic.Pointer[time.Time] // its last timeout, unless it has answered since
}

// Faults lets a test fail the calls to a component's folder, as a disk would.
// It is asked before each call. If it returns ErrTimeout, the folder is treated as
// if the call had waited out its whole limit.
type Faults func(folder string, writing bool) error

func (f *folder) inject(writing bool) error {
	if f.faults == nil {
		return nil
	}
	err := f.faults(f.path, writing)
	if errors.Is(err, repo.ErrTimeout) {
		f.stalled.Store(new(time.Now()))
	}
	return err
}

// A component is a folder, and the set and position that its mark must name.
type component struct {
	*folder
	set token
	at  config.Component
}

// limits are how long a component may take over one step.
type limits struct {
	read, write time.Duration
	brief       time.Duration // for steps that a call can do without
}

var defaultLimits = limits{read: 5 * time.Second, write: 12 * time.Second, brief: 2 * time.Second}

// A folderTable has the one folder for each path that a repo has used, so that all
// calls to a component share its bound on goroutines and its record of timeouts.
type folderTable struct {
	limits limits
	faults Faults   // may be nil
	byPath sync.Map // path to *folder
}

func (ft *folderTable) component(set folderSet, at config.Component) component {
	path := at.Folder(set.Root)
	stored, ok := ft.byPath.Load(path)
	if !ok {
		stored, _ = ft.byPath.LoadOrStore(path, &folder{path: path, faults: ft.faults, calls: make(chan struct{}, maxCalls)})
	}
	f, _ := stored.(*folder)
	return component{folder: f, set: set.ID, at: at}
}

func (f *folder) timedOutLately() bool { return f.stalledWithin(readAvoidFor) }

func (f *folder) stalledWithin(d time.Duration) bool {
	since := f.stalled.Load()
	return since != nil && time.Since(*since) < d
}

func (f *folder) unavailable(cause error) error {
	return fmt.Errorf("%w: %s: %w", repo.ErrUnavailable, f.path, cause)
}

// call runs op on a goroutine of its own, and gives up on it after limit, since a
// system call on a dead mount cannot be cancelled. If abandoned(err), op may still be
// running, and the caller must not reuse the memory or files that it uses.
func call[T any](ctx context.Context, f *folder, limit time.Duration, op func() (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	var zero T
	if err := cmp.Or(ctx.Err(), f.inject(false)); err != nil {
		return zero, err
	}
	timer := time.NewTimer(limit)
	defer timer.Stop()
	admit, done := f.calls, make(chan result, 1)
	for {
		select {
		case admit <- struct{}{}:
			admit = nil
			go func() {
				value, err := op()
				<-f.calls
				done <- result{value, err}
			}()
		case r := <-done:
			f.stalled.Store(nil)
			return r.value, r.err
		case now := <-timer.C:
			f.stalled.Store(&now)
			return zero, fmt.Errorf("%w (%v); check its disk or server", repo.ErrTimeout, limit)
		case <-ctx.Done():
			return zero, ctx.Err()
		}
	}
}

// do is call for an op without a result.
func (f *folder) do(ctx context.Context, limit time.Duration, op func() error) error {
	_, err := call(ctx, f, limit, func() (struct{}, error) { return struct{}{}, op() })
	return err
}

// abandoned reports whether call gave up on its op, which may then still be running.
func abandoned(err error) bool {
	return errors.Is(err, repo.ErrTimeout) || errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
}

// inParallel runs f on all items in parallel, and returns the results in order.
func inParallel[T, R any](items []T, f func(T) R) []R {
	results := make([]R, len(items))
	var wg sync.WaitGroup
	for i, item := range items {
		wg.Go(func() { results[i] = f(item) })
	}
	wg.Wait()
	return results
}

// syncClose makes a file or a folder durable, given the results of opening it.
func syncClose(f *os.File, err error) error {
	if err != nil {
		return err
	}
	return cmp.Or(f.Sync(), f.Close())
}
