package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// summaryWords say what became of a command's files, such as "released", "already offline" and "failed".
type summaryWords struct {
	done, already, failed string
}

// conclude ends a command with its summary, and returns its outcome. An error
// that has not been reported yet is printed first, so that the summary is the last line.
func (w summaryWords) conclude(s ctl.Summary, outcome error) error {
	if outcome != nil && !errors.Is(outcome, cli.ErrReported) {
		cli.Report(os.Stderr, program, outcome)
		outcome, s.Incomplete = cli.ErrReported, true
	}
	fmt.Fprintln(os.Stderr, w.line(s))
	return outcome
}

func (w summaryWords) line(s ctl.Summary) string {
	line := fmt.Sprintf("%s %s (%s), %s, %s", w.done, cli.Count(s.Done.Files, "file"), cli.Bytes(s.Done.Bytes),
		share(s.Already, w.already), share(s.Failed, w.failed))
	if s.Incomplete {
		line += "; not all were counted"
	}
	return line
}

func share(a admin.Amount, what string) string {
	if a.Bytes == 0 {
		return fmt.Sprintf("%d %s", a.Files, what)
	}
	return fmt.Sprintf("%d %s (%s)", a.Files, what, cli.Bytes(a.Bytes))
}
