package main

import (
	"cmp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func lsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [PATH...]",
		Short: "List files with their state, size and copies",
		Long: `List files with their state, size and copies, without staging them. A directory
stands for its entries; the default is the current one. See stat for the states.
A file whose copies are lost shows as copies-lost if the data is still on the
device, and as data-lost if it is gone.`,
		Example: `  scoutctl ls
  scoutctl ls -r --json /mnt/scout/projects`,
	}
	paths := newPathFlags(cmd)
	out := newListing[file](cmd, cli.Column{Title: "STATE"}, cli.Column{Title: "SIZE", AlignRight: true}, cli.Column{Title: "COPIES"}, cli.Column{Title: "PATH"})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 && paths.list == "" {
			args = []string{"."}
		}
		return out.finish(paths.run(cmd, args, ctl.Job{Verb: controlpb.Verb_LIST, Found: func(path string, a *controlpb.Attributes) error {
			return out.print(newFile(path, a))
		}}))
	}
	return cmd
}

// stateColours sets off the files that have no copy, and those that are slow to read.
var stateColours = map[string]cli.Colour{
	"new": cli.Yellow, "modified": cli.Yellow, "archived": cli.Green, "partial": cli.Cyan, "offline": cli.Cyan,
}

func (f file) cells() []string {
	size := "-"
	if f.State != "" {
		size = cli.Bytes(f.Size)
	}
	return []string{f.shownState(), size, cmp.Or(strings.Join(f.copyList(""), ","), "-"), cli.Quote(f.Path)}
}
