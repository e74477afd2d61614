package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/exporter"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node/datapath/writeback"
	"github.com/scout-archive/scout/internal/sys/cli"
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
	if n.daemon && !inBackground() {
		return startDaemon(cmd.Context())
	}
	err := n.runHere(cmd, serve)
	return n.logs.lastWord(cmd, n.served, err)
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
		n.Listen, err = addressTowards(ctx, n.Etcd.Endpoints[0])
		if err != nil {
			return nil, fmt.Errorf("find this host's address towards etcd: %w; check --etcd, or give --listen", err)
		}
	}
	if c, err = member.Join(ctx, device, n.Options); err != nil && ctx.Err() != nil {
		return nil, errStopped
	} else if err != nil {
		return nil, err
	}
	n.startExporting(c)
	return c, nil
}

// addressTowards returns a free port on the interface that leads to an etcd
// endpoint. Connecting a UDP socket picks the route, and sends nothing.
func addressTowards(ctx context.Context, endpoint string) (string, error) {
	if strings.HasPrefix(endpoint, "unix") && strings.Contains(endpoint, ":/") {
		return "", nil // etcd is on this host, and so is every node
	}
	if !strings.Contains(endpoint, "://") {
		endpoint = "http://" + endpoint
	}
	u, err := url.Parse(endpoint)
	if err != nil {
		return "", err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "udp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "2379")))
	if err != nil {
		return "", err
	}
	defer conn.Close()
	host, _, err := net.SplitHostPort(conn.LocalAddr().String())
	return net.JoinHostPort(host, "0"), err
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
