// Package compat holds the programs to the names that scripts rely on. It is for tests.
//
// A record is a text file with a line for each command, flag or JSON field, and
// its type. A line that is no longer true is a break, and no tool removes one. A
// new line must be added, so that it is seen in review and is kept from then on.
package compat

import (
	"os"
	"slices"
	"strings"
	"testing"
)

// Check compares what there is with a record. With SCOUT_RECORD set, it adds what is new.
func Check(t *testing.T, record string, present []string) {
	t.Helper()
	text, err := os.ReadFile(record)
	if err != nil {
		t.Fatal(err)
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range without(recorded, present) {
		t.Errorf("%s: %q is gone or has changed, and scripts rely on it", record, line)
	}
	added := without(present, recorded)
	if len(added) > 0 && os.Getenv("SCOUT_RECORD") != "" {
		all := slices.Compact(slices.Sorted(slices.Values(append(recorded, added...))))
		if err := os.WriteFile(record, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
		return
	}
	for _, line := range added {
		t.Errorf("%s lacks %q; to keep it for good, run this test with SCOUT_RECORD=1", record, line)
	}
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}
