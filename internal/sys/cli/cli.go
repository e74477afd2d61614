// Package cli holds what scoutd and scoutctl do alike: exit codes, errors of one
// line, sizes as flags, the quoting of names, tables, progress bars, --version and the
// man pages.
//
// A command returns an error and never exits. Run turns that into the exit code:
// 2 if the command line was refused, 1 if the command failed, and otherwise 0.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

// ErrReported fails a command that has already said what went wrong.
var ErrReported = errors.New("failed")

// ErrUsageReported is ErrReported for a wrong command line.
var ErrUsageReported = errors.New("wrong usage")

type usageError struct{ error }

// Usagef returns an error for a wrong command line.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Run runs the program's command line, and returns its exit code. formats is the lines
// that --version prints after the one that names the build.
func Run(ctx context.Context, root *cobra.Command, formats string) int {
	root.SilenceErrors, root.SilenceUsage = true, true
	root.Version = buildLine() + formats
	root.SetVersionTemplate("{{.Name}} {{.Version}}")
	addManual(root)
	readIntegersAsTyped(root)
	started := false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	cmd, err := root.ExecuteContextC(ctx)
	_, misused := errors.AsType[usageError](err)
	switch {
	case err == nil:
		return 0
	case errors.Is(err, ErrUsageReported):
		return 2
	case misused || !started:
		Report(root.ErrOrStderr(), root.Name(), fmt.Errorf("%w; see %s --help", err, cmd.CommandPath()))
		return 2
	case !errors.Is(err, ErrReported):
		Report(root.ErrOrStderr(), root.Name(), err)
	}
	return 1
}

// Report prints an error as one line.
func Report(w io.Writer, program string, err error) {
	fmt.Fprintf(w, "%s: %s\n", program, oneLine(err))
}

// Group returns a command that only holds others.
func Group(use, short string, verbs ...*cobra.Command) *cobra.Command {
	group := &cobra.Command{Use: use, Short: short, Args: cobra.ArbitraryArgs, RunE: refuseSubcommand, SuggestionsMinimumDistance: 2}
	group.AddCommand(verbs...)
	return group
}

func refuseSubcommand(group *cobra.Command, args []string) error {
	if len(args) == 0 {
		return Usagef("missing command")
	}
	if near := group.SuggestionsFor(args[0]); len(near) > 0 {
		return Usagef("unknown command %q (did you mean %s?)", args[0], near[0])
	}
	return Usagef("unknown command %q", args[0])
}

// Args accepts exactly the named arguments.
func Args(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < len(names) {
			return Usagef("missing %s", strings.Join(names[len(args):], " and "))
		}
		if len(args) > len(names) {
			return Usagef("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}
