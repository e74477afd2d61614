package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime/debug"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/access/exporter"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node/datapath/writeback"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/daemon"
)

const (
	mountCache = 192 << 20
	// mountMemory, with the heap's limit, keeps a mount under 1 GiB.
	mountMemory = 128 << 20
	// agentCache is smaller: the agent visits each file once, and needs the room for buffers.
	agentCache = 64 << 20
	// leaveTimeout bounds the last commit, which waits for a leader.
	leaveTimeout = 2 * time.Minute
)

// node is what the mount and the agent share: flags, joining and leaving.
type node struct {
	member.Options
	logs    logFlags
	logFile string
	daemon  bool
	metrics metricsAddress
	// maxInodes is zero for an agent.
	maxInodes inodeLimit

	exporter *exporter.Exporter // nil without --metrics
	served   bool               // it has been ready
}

func (n *node) addFlags(cmd *cobra.Command, cacheBytes int64) {
	n.CacheBytes = cacheBytes
	flags := cmd.Flags()
	flags.StringSliceVar(&n.Etcd.Endpoints, "etcd", nil, "comma-separated `URLs` of an etcd cluster (default: this host's nodes run their own)")
	flags.StringVar(&n.Etcd.CAFile, "etcd-ca", "", "`file` with the certificate authority of etcd")
	flags.StringVar(&n.Etcd.CertFile, "etcd-cert", "", "`file` with a client certificate for etcd")
	flags.StringVar(&n.Etcd.KeyFile, "etcd-key", "", "`file` with the key of that certificate")
	flags.StringVar(&n.Etcd.User, "etcd-user", "", "log in to etcd under this `name`")
	flags.StringVar(&n.Etcd.PasswordFile, "etcd-password-file", "", "`file` with that user's password")
	flags.StringVar(&n.Listen, "listen", "", "`address` at which other nodes reach this one (default: a free port on loopback, or with --etcd on the interface that leads there)")
	flags.StringVar(&n.MetaDevice, "meta-device", "", "the metadata `device`, if it is not where mkfs found it")
	flags.Var((*cli.Size)(&n.CacheBytes), "cache-size", "memory for cached metadata")
	flags.BoolVar(&n.NoKill, "no-kill", false, "as leader, never end a lost node's process on this host")
	flags.Var(&n.metrics, "metrics", "serve Prometheus metrics at this HOST:PORT, to anyone who can reach it")
	n.logs.addFlags(flags)
	flags.StringVar(&n.logFile, "log-file", "", "append the log to this `file` (default: standard error, or syslog with --daemon)")
	flags.BoolVar(&n.daemon, "daemon", false, "go on in the background, and return once ready")
}

// run prepares the process and calls serve, or has a process in the background do so.
func (n *node) run(cmd *cobra.Command, serve func(context.Context) error) error {
	if e := n.Etcd; len(e.Endpoints) == 0 && e.CAFile+e.CertFile+e.KeyFile+e.User+e.PasswordFile != "" {
		return cli.Usagef("the --etcd-* flags need --etcd")
	}
	if n.daemon && !daemon.InBackground() {
		return daemon.Start(cmd.Context(), os.Args[1:], os.Stdout)
	}
	err := n.runHere(cmd, serve)
	return n.logs.logExit(cmd, n.served, err)
}

func (n *node) runHere(cmd *cobra.Command, serve func(context.Context) error) error {
	log, err := n.openLog(cmd.Root())
	if err != nil {
		return err
	}
	n.Log = n.logs.open(log)
	if err := n.listenForScrapes(); err != nil {
		return err
	}
	defer n.stopExporting()
	stopProfile, err := profile()
	if err != nil {
		return err
	}
	defer stopProfile()
	limitMemory(n.CacheBytes+n.maxInodes.extraBytes(), n.MemoryBytes)
	if err := serve(cmd.Context()); !errors.Is(err, errStopped) {
		return err
	}
	return nil
}

// limitMemory lets the heap run ahead of the collector while it is small, and
// holds it to the caches and a fixed allowance for buffers when it is not. The
// memory tier's data is outside the heap; its index, at worst an eighth of that, is not.
func limitMemory(cacheBytes, tierBytes int64) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(300)
	}
	if os.Getenv("GOMEMLIMIT") == "" {
		// The limit leaves out the program's own pages. With its default cache, the agent stays under 512 MiB all told.
		buffers := min(384<<20, 256<<20+cacheBytes*3/4)
		debug.SetMemoryLimit(buffers - writeback.Bytes + cacheBytes + cacheBytes/2 + tierBytes/8)
	}
}

// errStopped means that a signal came before the node was ready.
var errStopped = errors.New("stopped")

func (n *node) join(ctx context.Context, device string) (c *member.Member, err error) {
	if n.Listen == "" && len(n.Etcd.Endpoints) > 0 {
		n.Listen, err = election.AddressTowards(ctx, n.Etcd.Endpoints[0])
		if err != nil {
			return nil, fmt.Errorf("find this host's address towards etcd: %w; check --etcd, or give --listen", err)
		}
	}
	c, err = member.Join(ctx, device, n.Options)
	if err != nil && ctx.Err() != nil {
		return nil, errStopped
	}
	if err != nil {
		return nil, err
	}
	c.Agents.SetRepos(archive.Repos(c))
	n.startExporting(c)
	return c, nil
}

// ready tells whoever started the node that it serves: a person or a script on
// standard output, and systemd on its socket.
func (n *node) ready(what string) error {
	n.served = true
	fmt.Println("ready:", what)
	if err := daemon.NotifyReady(what); err != nil {
		n.Log.Warn("cannot tell systemd that the node is ready", slog.String("error", err.Error()))
	}
	if n.daemon {
		return daemon.Detach(n.logFile)
	}
	return nil
}

// leave commits and leaves. Once the node has failed, that failure is the cause
// of any other, and the only one to report.
func (n *node) leave(c *member.Member, earlier error) error {
	n.stopExporting()
	failure := c.Err()
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	err := c.Close(ctx)
	if failure != nil {
		return fmt.Errorf("node %d failed: %w", c.Node.ID(), failure)
	}
	return errors.Join(earlier, err)
}
