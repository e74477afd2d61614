// Package testcheck runs the checker at the end of a test. It is apart from testvol
// so that the checker's own tests can use that.
package testcheck

import (
	"testing"

	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
)

// Volume fails the test for each problem in a volume that no node is writing to. That includes data that fails its checksums.
func Volume(t testing.TB, v *volume.Volume) {
	t.Helper()
	_, err := check.Run(t.Context(), v, check.Options{AssumeIdle: true, Data: true, Report: func(p check.Problem) {
		if !p.Note {
			t.Errorf("check: %v", p)
		}
	}})
	if err != nil {
		t.Errorf("check: %v", err)
	}
}
