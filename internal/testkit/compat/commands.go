package compat

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Commands returns a command and all below it.
func Commands(root *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{root}
	for _, sub := range root.Commands() {
		all = append(all, Commands(sub)...)
	}
	return all
}

// CommandLines describes a program's commands and flags. A short flag has a line of its own, so that one can be added.
func CommandLines(root *cobra.Command) (lines []string) {
	for _, cmd := range Commands(root) {
		lines = append(lines, cmd.CommandPath())
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			lines = append(lines, cmd.CommandPath()+" --"+f.Name+" "+f.Value.Type())
			if f.Shorthand != "" {
				lines = append(lines, cmd.CommandPath()+" -"+f.Shorthand+" is --"+f.Name)
			}
		})
	}
	return lines
}

// CheckManual requires some pages to name each of a program's commands and flags.
func CheckManual(t *testing.T, root *cobra.Command, pages ...string) {
	t.Helper()
	var manual []byte
	for _, page := range pages {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		manual = append(manual, text...)
	}
	names := func(word string) bool { return regexp.MustCompile("[`[ ]" + word + `[^\w-]`).Match(manual) }
	for _, cmd := range Commands(root) {
		if !names(strings.TrimPrefix(cmd.CommandPath(), root.Name()+" ")) {
			t.Errorf("the manual lacks %s", cmd.CommandPath())
		}
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if f.Name != "help" && !names("--"+f.Name) && (f.Shorthand == "" || !names("-"+f.Shorthand)) {
				t.Errorf("the manual lacks %s --%s", cmd.CommandPath(), f.Name)
			}
		})
	}
}
