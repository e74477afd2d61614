package main

import (
	"encoding/json"
	"testing"

	"github.com/scout-archive/scout/internal/volume/check"
)

func TestAProblemKeepsItsPathInJSON(t *testing.T) {
	for path, want := range map[string]string{
		"plain": `{"kind":"problem","path":"plain","fault":"f"}`,
		"a\xff": `{"kind":"problem","path":"a\ufffd","path_base64":"Yf8=","fault":"f"}`,
	} {
		if got, err := json.Marshal(newFault(check.Problem{Path: path, Fault: "f"})); err != nil || string(got) != want {
			t.Errorf("%q: got %s, %v; want %s", path, got, err, want)
		}
	}
}

func TestTheSummaryOfACheck(t *testing.T) {
	for want, summary := range map[string]check.Summary{
		"clean: 18 inodes, 0 orphans, 1 segment, 0 nodes; 8K used, 1M free": {Inodes: 18, Segments: 1, UsedBlocks: 2, FreeBlocks: 256},
		"2 problems, 1 repaired: 0 inodes, 0 orphans, 0 segments, 0 nodes; 0B used, 0B free; " +
			"1 file held by an outside agent, whose copies were not checked": {Problems: 2, Repaired: 1, Outside: 1},
	} {
		if got := newCheckSummary(summary).String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
