package erasure

import (
	"context"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// hang makes every open of a file block until the test ends, as on a dead server.
func (f *fixture) hang(name string) {
	f.must(os.Remove(name))
	f.must(unix.Mkfifo(name, fileMode))
	f.Cleanup(func() {
		pipe, err := os.OpenFile(name, os.O_RDWR, 0)
		f.must(errors.Join(err, os.Remove(name), pipe.Close()))
	})
}

func TestHungComponent(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 4, 2)
	o := f.put(40 * testCell)
	hung := f.object(o).components[0]
	f.hang(f.piece(o, 0))
	f.hang(hung.path + "/" + markName)
	f.folders.limits.read = 2 * time.Second

	for range 3 {
		f.want(f.read(o).Faults[0].Err, repo.ErrTimeout)
	}
	if n := len(hung.calls); n != 1 {
		t.Fatalf("thirty stripes waited for the component %d times; want once", n)
	}
	// These fail on other goroutines, so they report rather than stop the test.
	for i, ok := range inParallel([]func() bool{
		func() bool {
			_, r, err := f.Put(t.Context(), o.id, io.MultiReader())
			return err == nil && r.Margin == 1 && errors.Is(r.Faults[0].Err, repo.ErrTimeout)
		},
		func() bool {
			r, err := f.Verify(t.Context(), o.id, o.at, io.Discard)
			return err == nil && r.Margin == 1
		},
		func() bool { h, err := f.Health(t.Context()); return err == nil && h.Margin == 1 },
	}, func(check func() bool) bool { return check() }) {
		if !ok {
			t.Errorf("check %d failed", i)
		}
	}
	f.wantEntries(2)
}

func TestHungCallsAreBounded(t *testing.T) {
	f := &folder{calls: make(chan struct{}, maxCalls)}
	var started atomic.Int32
	wake := make(chan struct{})
	for _, err := range inParallel(sequence(0, 5*maxCalls), func(int) error {
		return f.do(t.Context(), 20*time.Millisecond, func() error { started.Add(1); <-wake; return nil })
	}) {
		if !errors.Is(err, repo.ErrTimeout) {
			t.Fatal(err)
		}
	}
	if started.Load() > maxCalls || !f.timedOutLately() {
		t.Fatalf("%d calls started; timed out lately: %v", started.Load(), f.timedOutLately())
	}
	close(wake)
	if err := f.do(context.Background(), time.Minute, func() error { return nil }); err != nil || f.timedOutLately() {
		t.Fatalf("after recovery: %v; timed out lately: %v", err, f.timedOutLately())
	}
}
