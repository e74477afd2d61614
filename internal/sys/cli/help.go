package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
)

// FitHelp makes the help of a command, and of those below it, fit a screen of Columns.
func FitHelp(root *cobra.Command) {
	root.SetUsageTemplate(strings.NewReplacer(
		".FlagUsages ", fmt.Sprintf(".FlagUsagesWrapped %d ", Columns),
		"for more information about a command", "for more about a command",
	).Replace(root.UsageTemplate()))
	help := root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		cmd.Long = refill(cmd.Long)
		help(cmd, args)
	})
}

// refill wraps each paragraph anew, but for those that have indented lines.
func refill(text string) string {
	paragraphs := strings.Split(text, "\n\n")
	for i, p := range paragraphs {
		if !strings.Contains("\n"+p, "\n ") && !strings.Contains(p, "\t") {
			paragraphs[i] = strings.Join(wrap(p, Columns), "\n")
		}
	}
	return strings.Join(paragraphs, "\n\n")
}
