package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/control"
)

func lsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [PATH...]",
		Short: "List files with their state, size and copies",
		Long: `List files with their state, size and copies, without staging them. A directory
stands for its entries; the default is the current one. See stat for the states.`,
		Example: `  scoutctl ls
  scoutctl ls -r --json /mnt/scout/projects`,
	}
	paths, out := newPathFlags(cmd), newPrinter(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 && paths.list == "" {
			args = []string{"."}
		}
		return out.finish(paths.run(cmd, args, control.Job{Verb: control.Verb_LIST, Found: func(path string, a *control.Attributes) error {
			return out.print(entry(newFile(path, a)))
		}}))
	}
	return cmd
}

// An entry is a file on one line.
type entry file

func (e entry) String() string {
	return fmt.Sprintf("%-9s %7s  %-12s %s",
		cmp.Or(e.State, e.Type), config.FormatSize(int64(e.Size)), cmp.Or(strings.Join(e.Copies, ","), "-"), cli.Quote(e.Path))
}
