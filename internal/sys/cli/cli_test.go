package cli

import (
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func FuzzQuote(f *testing.F) {
	for _, name := range []string{"", "plain", "two words", "été", `"quoted"`, `back\slash`, "new\nline", "\xff", "\x1b[2J", "\u202e"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		printed := Quote(name)
		read := printed
		if printed[0] == '"' {
			read, _ = strconv.Unquote(printed)
		}
		if read != name || !printable(printed) {
			t.Errorf("%q is printed as %q", name, printed)
		}
		if line := oneLine(errors.New(name)); !printable(line) {
			t.Errorf("the error %q is printed as %q", name, line)
		}
	})
}

func TestExitCodes(t *testing.T) {
	for _, c := range []struct {
		line   string
		err    error
		code   int
		stderr string
	}{
		{"go x", nil, 0, ""},
		{"go x", errors.Join(errors.New("one"), errors.New("two")), 1, "p: one; two\n"},
		{"go x", ErrReported, 1, ""},
		{"go x", ErrUsageReported, 2, ""},
		{"go x", Usagef("no"), 2, "p: no; see p go --help\n"},
		{"go", nil, 2, "p: missing THING; see p go --help\n"},
		{"go x --fast", nil, 2, "p: unknown flag: --fast; see p go --help\n"},
		{"og", nil, 2, "p: unknown command \"og\" (did you mean go?); see p --help\n"},
	} {
		root := Group("p", "", &cobra.Command{Use: "go", Args: Args("THING"), RunE: func(*cobra.Command, []string) error { return c.err }})
		var stderr strings.Builder
		root.SetArgs(strings.Fields(c.line))
		root.SetErr(&stderr)
		if code := Run(t.Context(), root, ""); code != c.code || stderr.String() != c.stderr {
			t.Errorf("%s: exit %d after %q, want %d after %q", c.line, code, &stderr, c.code, c.stderr)
		}
	}
}
