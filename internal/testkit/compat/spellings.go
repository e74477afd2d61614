package compat

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/scout-archive/scout/internal/sys/cli"
)

// spellings lists for a plain value the others that people type for it.
var spellings = map[string][]string{
	"10": {"010"}, "2000": {"2,000", "02000"}, "10%": {"010%"}, "1000M": {"1,000M", "1000 MiB"},
	"168h": {"7d", "1w"}, "8784h": {"1y", "8,784h"}, "2026-03-04T00:00:00Z": {"@1772582400", "2026-03-04 00:00 UTC"},
}

// CheckSpellings requires each of a program's flags that takes a number, a size, a duration or
// a time to take every spelling of it, with one meaning. It passes over flags that take any text.
func CheckSpellings(t *testing.T, root *cobra.Command) {
	t.Helper()
	root.SetOut(io.Discard)
	root.SetArgs([]string{"--version"})
	cli.Run(context.Background(), root, "") // which prepares the flags
	checked := 0
	for _, cmd := range Commands(root) {
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if f.Value.Set("no number") != nil {
				checked += checkFlag(t, cmd.CommandPath()+" --"+f.Name, f)
			}
		})
	}
	if checked == 0 {
		t.Error("no flag takes a number")
	}
}

func checkFlag(t *testing.T, name string, f *pflag.Flag) (checked int) {
	t.Helper()
	same := func(plain string, others ...string) {
		if f.Value.Set(plain) != nil {
			return
		}
		checked++
		want := f.Value.String()
		for _, other := range others {
			// A time that is given as an age moves with the clock.
			err := f.Value.Set(other)
			if err != nil || (f.Value.String() != want && (f.Value.Type() != "time" || !strings.HasSuffix(plain, "h"))) {
				t.Errorf("%s takes %s as %s, but %s as %s, %v", name, plain, want, other, f.Value, err)
			}
		}
	}
	for plain, others := range spellings {
		same(plain, others...)
	}
	if strings.HasSuffix(f.Name, "rate") {
		same("100M", "100MB/s")
	}
	for _, text := range []string{"1,5", "1,5G", "1,5h", "03/04/2026"} {
		if f.Value.Set(text) == nil {
			t.Errorf("%s guesses that %s is %s", name, text, f.Value)
		}
	}
	return checked
}
