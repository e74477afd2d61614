package parallel

import (
	"errors"
	"io"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlySlowStepsOverlap(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p Pair
		for _, c := range []struct{ step, want time.Duration }{
			{worthwhile / 2, worthwhile}, {worthwhile, worthwhile}, {worthwhile / 4, worthwhile / 2},
		} {
			var took time.Duration
			for range 3 * maxQuick {
				began := time.Now()
				sleep := func() error {
					time.Sleep(c.step)
					return nil
				}
				if err := p.Run(sleep, sleep); err != nil {
					t.Fatal(err)
				}
				took = time.Since(began)
			}
			if took != c.want {
				t.Errorf("two steps of %v take %v, want %v", c.step, took, c.want)
			}
		}
	})
}

func TestEitherStepCanFail(t *testing.T) {
	var p Pair
	ok, fails := func() error { return nil }, func() error { return io.EOF }
	for range maxQuick {
		if !errors.Is(p.Run(ok, fails), io.EOF) || !errors.Is(p.Run(fails, ok), io.EOF) {
			t.Fatal("a failure was lost")
		}
	}
}
