package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/demo"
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
			return up(cmd, args[0], demo.Options{
				Backend: demoBackend{}, Size: int64(size), Mounts: nodes, StopTimeout: leaveTimeout + 10*time.Second,
				Flags: func(i int) []string { return append(logs.args(), metrics.args(i)...) },
			}, &logs)
		},
	}
	cmd.Flags().IntVar(&nodes, "nodes", nodes, "how many mounts")
	cmd.Flags().Var(&size, "size", "size of a new volume; the image is sparse")
	cmd.Flags().Var(&metrics, "metrics", "serve Prometheus metrics: node1 at this HOST:PORT, then the other mounts and the agent at the next ports")
	logs.addFlags(cmd.Flags())
	return cmd
}

// up runs a cluster until the command is told to stop, or no mount is left.
func up(cmd *cobra.Command, dir string, o demo.Options, logs *logFlags) error {
	cluster, err := demo.Open(dir, o)
	if err != nil {
		return logs.logExit(cmd, false, err)
	}
	log := logs.open(os.Stderr)
	mounts, err := cluster.Start(cmd.Context(), log)
	ready := err == nil
	if ready {
		printAdvice(mounts)
		err = cluster.Wait(cmd.Context(), log)
	}
	if cmd.Context().Err() != nil {
		err = nil // told to stop while starting
	}
	return logs.logExit(cmd, ready, errors.Join(err, cluster.Close()))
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
	onPath, _ := exec.LookPath("scoutctl")
	_, statErr := os.Lstat(sibling)
	if err != nil || onPath == sibling || errors.Is(statErr, os.ErrNotExist) {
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
