package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/sys/cli"
)

const maxUpNodes = 16

func upCommand() *cobra.Command {
	nodes, size := 2, cli.Size(8<<30)
	var logs logFlags
	var metrics metricsAddress
	cmd := &cobra.Command{
		Use:   "up DIR",
		Short: "Run a whole cluster in one folder",
		Long: `Make what is missing in DIR (volume.img, scout.toml, a 4+2 repo in repo/), mount
the volume at node1, node2 and so on, and start the archive agent. Each is a
process of its own. Ctrl-C stops them all; run again, it has the same files.

scout.toml is applied when it has changed since the last run.`,
		Example: "  scoutd up demo",
		Args:    cli.Args("DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if nodes < 1 || nodes > maxUpNodes {
				return cli.Usagef("--nodes must be from 1 to %d", maxUpNodes)
			}
			if !metrics.fits(nodes + 1) {
				return cli.Usagef("--metrics needs %d ports in a row; choose a lower one", nodes+1)
			}
			s, err := openSite(args[0], int64(size))
			if err != nil {
				return logs.lastWord(cmd, false, err)
			}
			defer s.lock.Close()
			f := &family{lock: s.lock, log: logs.open(os.Stderr), flags: logs.args(), metrics: metrics, exits: make(chan *child, nodes+1)}
			err = up(cmd.Context(), s, f, nodes)
			if cmd.Context().Err() != nil {
				err = nil // told to stop while starting
			}
			return logs.lastWord(cmd, f.ready, errors.Join(err, f.stop()))
		},
	}
	cmd.Flags().IntVar(&nodes, "nodes", nodes, "how many mounts")
	cmd.Flags().Var(&size, "size", "size of a new volume; the image is sparse")
	cmd.Flags().Var(&metrics, "metrics", "serve Prometheus metrics: node1 at this HOST:PORT, then the other mounts and the agent at the next ports")
	logs.addFlags(cmd.Flags())
	return cmd
}

func up(ctx context.Context, s *site, f *family, nodes int) error {
	var mounts []string
	for i := range nodes {
		name := fmt.Sprint("node", i+1)
		dir, err := s.mountPoint(name)
		if err != nil {
			return err
		}
		if err := f.start(ctx, name, dir, "mount", s.image, dir); err != nil {
			return err
		}
		mounts = append(mounts, dir)
	}
	if err := s.configure(ctx, mounts[0], f.log); err != nil {
		return err
	}
	if err := f.start(ctx, "agent", "", "archive", s.image); err != nil {
		return err
	}
	f.ready = true
	printAdvice(mounts)
	return f.watch(ctx)
}

func printAdvice(mounts []string) {
	var quoted []string
	for _, dir := range mounts {
		quoted = append(quoted, shellWord(dir))
	}
	fmt.Printf(`ready: one volume, mounted at %[1]s, with an archive agent

Try this in another terminal:

  echo hello > %[2]s/greeting
  cat %[3]s/greeting
  %[4]s changed %[3]s
  %[4]s archive %[2]s/greeting
  %[4]s release %[2]s/greeting
  %[4]s ls %[3]s
  cat %[3]s/greeting

The last cat brings the file back from the archive. Ctrl-C here stops everything.
`, strings.Join(quoted, " and "), quoted[0], quoted[len(quoted)-1], shellWord(scoutctlPath()))
}

// scoutctlPath prefers the scoutctl that was built with this program.
func scoutctlPath() string {
	self, err := os.Executable()
	sibling := filepath.Join(filepath.Dir(self), "scoutctl")
	if onPath, _ := exec.LookPath("scoutctl"); err != nil || onPath == sibling || !exists(sibling) {
		return "scoutctl"
	}
	return sibling
}

var plainWord = regexp.MustCompile(`^[\w./+:@-]+$`)

func shellWord(s string) string {
	if plainWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
