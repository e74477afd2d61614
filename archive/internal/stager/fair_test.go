package stager

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
)

func TestReadersComeFirstAndUsersInRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, served := newFair(2, 1), make(chan string, 16)
		ask := func(ctx context.Context, name string, at turn) {
			go func() {
				if f.Acquire(ctx, at, 1) == nil {
					served <- name
				}
			}()
			synctest.Wait()
		}
		ctx := t.Context()
		for _, name := range []string{"a1", "a2", "a3", "a4"} {
			ask(ctx, name, turn{uid: 1})
		}
		gone, cancel := context.WithCancel(ctx)
		ask(gone, "never", turn{uid: 3})
		ask(ctx, "b1", turn{uid: 2})
		ask(ctx, "reader1", turn{uid: 1, urgent: true}) // from the reserve
		ask(ctx, "reader2", turn{uid: 1, urgent: true})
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
