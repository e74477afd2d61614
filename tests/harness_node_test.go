package tests

import (
	"fmt"
	"hash/crc32"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
)

type nodeOptions struct {
	agent  bool // run scoutd archive, which has no mount
	flags  []string
	env    []string
	netns  string // a name from cluster.netns
	device string // by default, as the cluster's options say
}

// A node is a mount or an agent. It keeps its device and folder from run to run.
type node struct {
	*process // the latest run

	c       *cluster
	name    string
	index   int    // among the cluster's nodes
	dir     string // the mount point; empty for an agent
	options nodeOptions
}

// mount starts a node, mounted at the folder of that name.
func (c *cluster) mount(name string, flags ...string) *node {
	c.t.Helper()
	return c.newNode(name, nodeOptions{flags: flags}).start()
}

// newNode prepares a node for start.
func (c *cluster) newNode(name string, o nodeOptions) *node {
	c.t.Helper()
	if o.device == "" && c.options.onImage {
		o.device = c.image
	} else if o.device == "" {
		o.device = c.loop(c.image)
	}
	n := &node{c: c, name: name, options: o}
	if !o.agent {
		n.dir = c.path(name)
		c.must(os.Mkdir(n.dir, 0o755))
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	n.index = len(c.nodes)
	c.nodes = append(c.nodes, n)
	return n
}

// command returns the node's command line, for tests that expect it to fail.
func (n *node) command() command {
	args := []string{scoutd, "mount", n.options.device, n.dir}
	if n.options.agent {
		args = []string{scoutd, "archive", n.options.device}
	}
	if !n.options.agent && n.avoidsRings() {
		args = append(args, "-o", "nouring")
	}
	args = slices.Concat(args, []string{"--log-level", "info"}, n.c.options.flags, n.options.flags)
	return command{args: args, env: n.options.env, netns: n.options.netns}
}

// avoidsRings is true of every other node of a test, starting with the first in half of
// the tests. So one run under scripts/with-uring covers both ways of carrying requests.
func (n *node) avoidsRings() bool {
	_, isBenchmark := n.c.t.(*testing.B)
	return !isBenchmark && (int(crc32.ChecksumIEEE([]byte(n.c.t.Name()))%2)+n.index)%2 == 1
}

// start runs the node, for the first time or again, and waits until it serves.
func (n *node) start() *node {
	n.c.t.Helper()
	p := n.c.spawn(n.name, n.command())
	n.c.mu.Lock()
	n.process = p
	n.c.mu.Unlock()
	n.awaitReady()
	return n
}

// restart stops the node cleanly and starts it again.
func (n *node) restart() {
	n.c.t.Helper()
	n.stop()
	n.start()
}

// kill is kill -9. It leaves a dead mount, which start clears.
func (n *node) kill() {
	n.c.t.Helper()
	n.signal(syscall.SIGKILL)
	if !n.exitsWithin(time.Second) && n.dir != "" { // It may be in a notification that waits for itself.
		n.c.must(fusedev.AbortDir(n.dir))
	}
	n.wait()
}

// path returns a path in the node's mount.
func (n *node) path(names ...string) string {
	return filepath.Join(append([]string{n.dir}, names...)...)
}

// write creates or replaces a file in the node's mount.
func (n *node) write(name, contents string) {
	n.c.t.Helper()
	n.c.must(os.WriteFile(n.path(name), []byte(contents), 0o644))
}

// expect requires a file in the node's mount to have the given contents.
func (n *node) expect(name, contents string) {
	n.c.t.Helper()
	got, err := os.ReadFile(n.path(name))
	if err != nil || string(got) != contents {
		n.c.t.Fatalf("%s reads %q as %d bytes %.60q, %v; want %d bytes %.60q", n.name, name, len(got), got, err, len(contents), contents)
	}
}

// running returns the nodes whose processes exist, paused or not.
func (c *cluster) running() []*node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return n.process == nil || !n.alive() })
}

// volumeStatus is the output of scoutctl status --json.
type volumeStatus struct {
	OK                              bool
	Problems                        []string
	Readers                         int `json:"waiting_readers"`
	Leader, Self, Term, Compactions uint64
	Nodes                           []struct {
		ID                     uint64
		Host, Mount            string
		PID                    int
		Agent, Connected, Lost bool
	}
}

func (n *node) status() volumeStatus {
	n.c.t.Helper()
	return n.c.statusFrom(n.c.tryCtl("status", "--json", n.dir))
}

// statusFrom takes a status that has a leader, whether or not it needs action. The exit code must say which.
func (c *cluster) statusFrom(r result) volumeStatus {
	c.t.Helper()
	all := decode[volumeStatus](c, r.stdout)
	if len(all) != 1 || all[0].Leader == 0 || r.code != min(len(all[0].Problems), 1) || all[0].OK != (r.code == 0) {
		c.t.Fatal(r)
	}
	return all[0]
}

// leader asks a mounted node which node leads.
func (n *node) leader() *node {
	n.c.t.Helper()
	status := n.status()
	for _, member := range status.Nodes {
		for _, other := range n.c.running() {
			if member.ID == status.Leader && member.PID == other.pid() {
				return other
			}
		}
	}
	n.c.t.Fatalf("the leader is not a running node: %+v", status)
	return nil
}

// repoConfig has a 4+2 repo, and a delay so long that only scoutctl archive makes copies.
func (c *cluster) repoConfig() string {
	return fmt.Sprintf(`[repo.cold]
type = "erasure"
path = %q
data = 4
parity = 2

[[rule]]
match = "**"
copies = ["cold"]
archive_after = "1d"
`, c.path("repo", "block{block}"))
}

// component returns one of the six folders of repoConfig's repo.
func (c *cluster) component(block int) string { return c.path("repo", fmt.Sprint("block", block)) }

// configure stores a configuration in the volume.
func (n *node) configure(text string) {
	n.c.t.Helper()
	n.c.must(os.WriteFile(n.c.path("scout.toml"), []byte(text), 0o644))
	n.c.ctl("config", "apply", n.dir, "scout.toml")
}

// startAgent applies repoConfig through a running mount, and starts an agent.
func (c *cluster) startAgent() *node {
	c.t.Helper()
	nodes := c.running()
	i := slices.IndexFunc(nodes, func(n *node) bool { return n.dir != "" })
	if i < 0 {
		c.t.Fatal("mount a node before startAgent")
	}
	nodes[i].configure(c.repoConfig())
	return c.newNode("agent", nodeOptions{agent: true}).start()
}

// startEtcd starts the system's etcd on loopback, and returns its URL. It stays until the test ends.
func (c *cluster) startEtcd() string {
	c.t.Helper()
	urls := c.freeURLs(2)
	client, peer := urls[0], urls[1]
	p := c.spawn("etcd", command{args: []string{
		"etcd", "--data-dir", c.path("etcd"), "--heartbeat-interval", "20", "--election-timeout", "200",
		"--listen-client-urls", client, "--advertise-client-urls", client,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default=" + peer,
	}})
	c.eventually("etcd to serve", func() bool { return strings.Contains(p.log(), "ready to serve client requests") })
	return client
}

func (c *cluster) freeURLs(count int) (urls []string) {
	c.t.Helper()
	for range count {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		c.must(err)
		defer l.Close()
		urls = append(urls, "http://"+l.Addr().String())
	}
	return urls
}
