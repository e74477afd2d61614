package stager

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
)

func TestReadersComeFirstAndUsersInRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, served := newFairSemaphore(2, 1), make(chan string, 16)
		ask := func(ctx context.Context, name string, at priority) {
			go func() {
				if f.acquire(ctx, at, 1) == nil {
					served <- name
				}
			}()
			synctest.Wait()
		}
		ctx := t.Context()
		for _, name := range []string{"a1", "a2", "a3", "a4"} {
			ask(ctx, name, priority{uid: 1})
		}
		gone, cancel := context.WithCancel(ctx)
		ask(gone, "never", priority{uid: 3})
		ask(ctx, "b1", priority{uid: 2})
		ask(ctx, "reader1", priority{uid: 1, urgent: true}) // from the reserve
		ask(ctx, "reader2", priority{uid: 1, urgent: true})
		cancel()
		var got []string
		for range 7 {
			synctest.Wait()
			got = append(got, <-served)
			f.Release(1)
		}
		if want := []string{"a1", "reader1", "reader2", "a2", "b1", "a3", "a4"}; !slices.Equal(got, want) || f.free != 2 {
			t.Fatalf("served %q, with %d left; want %q", got, f.free, want)
		}
	})
}
