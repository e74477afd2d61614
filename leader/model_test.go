package leader_test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/testkit/testvol"
)

// mistakes is how many rules the model can be told to break.
const mistakes = 6

// search has spin explore every state of the model, and returns its report.
func search(t *testing.T, mistake, third int) string {
	t.Helper()
	model, err := filepath.Abs("testdata/commit.pml")
	must(t, err)
	dir := t.TempDir()
	var report []byte
	for _, args := range [][]string{
		{"spin", fmt.Sprint("-DMISTAKE=", mistake), fmt.Sprint("-DTHIRD=", third), "-a", model},
		{"gcc", "-w", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c"},
		{"./pan", "-E", "-n"},
	} {
		cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
		cmd.Dir = dir
		report, err = cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %v\n%s", args, err, report)
		}
	}
	return string(report)
}

func TestTheModelOfCommitsLosesNothing(t *testing.T) {
	// Only make soak adds the third leader.
	for third := range min(testvol.Scale(1), 2) {
		report := search(t, 0, third)
		if !strings.Contains(report, "errors: 0") || strings.Contains(report, "too small") || strings.Contains(report, "not completed") {
			t.Fatal(report)
		}
		t.Log(report)
	}
}

func TestTheModelOfCommitsFindsEachMistake(t *testing.T) {
	for mistake := 1; mistake <= mistakes; mistake++ {
		if report := search(t, mistake, 0); !strings.Contains(report, "assertion violated") {
			t.Errorf("mistake %d goes unnoticed:\n%s", mistake, report)
		}
	}
}
