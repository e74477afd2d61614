package tests

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A shellBlock is a block of commands in a page of the manual.
type shellBlock struct{ heading, script string }

var headingOrBlock = regexp.MustCompile("(?ms)^#+ ([^\n]*)|^```(\\w*)\n(.*?)^```")

func (c *cluster) shellBlocks(page string) (blocks []shellBlock) {
	text, err := os.ReadFile(c.source(page))
	c.must(err)
	heading := ""
	for _, match := range headingOrBlock.FindAllStringSubmatch(string(text), -1) {
		if match[1] != "" {
			heading = match[1]
		} else if match[2] == "sh" {
			blocks = append(blocks, shellBlock{heading, match[3]})
		}
	}
	return blocks
}

// A deployment is the three hosts of docs/deployment.md, on one switch.
type deployment struct {
	*cluster
	hosts map[string]*machine
}

var deployedHosts = []string{"alpha", "beta", "gamma"}

func newDeployment(c *cluster, deb string) *deployment {
	d := &deployment{c, map[string]*machine{}}
	d.sh(`truncate -s 1G lun`)
	switchNS := d.netns("switch")
	d.sh(`ip -n "$1" link add br0 up type bridge`, switchNS)
	for i, name := range deployedHosts {
		d.hosts[name] = d.newMachine(name, d.path("lun"), deb)
		d.sh(`ip -n "$1" link add "to-$3" up master br0 type veth peer name eth0 netns "$2"
			ip -n "$2" address add "$4/24" dev eth0; ip -n "$2" link set eth0 up`,
			switchNS, d.hosts[name].netns, name, fmt.Sprint("10.0.0.", i+1))
	}
	return d
}

// follow runs the page's commands from one heading up to another, or with "" to the end.
func (d *deployment) follow(from, until string) (output string) {
	d.t.Helper()
	blocks := d.shellBlocks("docs/deployment.md")
	if until != "" {
		blocks = blocks[:d.firstUnder(until, blocks)]
	}
	for _, b := range blocks[d.firstUnder(from, blocks):] {
		for _, host := range d.hostsFor(b) {
			output += host.sh(b.script)
		}
	}
	return output
}

func (d *deployment) firstUnder(heading string, blocks []shellBlock) int {
	d.t.Helper()
	i := slices.IndexFunc(blocks, func(b shellBlock) bool { return b.heading == heading })
	if i < 0 {
		d.t.Fatalf("the page has no commands under %q", heading)
	}
	return i
}

// hostsFor returns the hosts that a block's first line names.
func (d *deployment) hostsFor(b shellBlock) (hosts []*machine) {
	d.t.Helper()
	where, _, _ := strings.Cut(b.script, "\n")
	for _, name := range deployedHosts {
		if where == "# On each host" || strings.HasPrefix(where, "# On ") && strings.Contains(where, name) {
			hosts = append(hosts, d.hosts[name])
		}
	}
	if len(hosts) == 0 {
		d.t.Fatalf("a block under %q does not say where it runs", b.heading)
	}
	return hosts
}

// wantWorking requires these hosts to be the only ones, with one agent, and each to
// read back from the archive what another has written.
func (d *deployment) wantWorking(names ...string) {
	d.t.Helper()
	var mounted []string
	// status also says whether anything needs action.
	nodes := decode[volumeStatus](d.cluster, d.hosts["alpha"].sh(`scoutctl status --json /mnt/scout`))[0].Nodes
	for _, n := range nodes {
		if n.Mount == "/mnt/scout" && !n.Lost {
			mounted = append(mounted, n.Host)
		}
	}
	slices.Sort(mounted)
	if !slices.Equal(mounted, names) || len(nodes) != len(names)+1 {
		d.t.Fatalf("the nodes are %+v, want mounts on %v and an agent", nodes, names)
	}
	for i, name := range names {
		text := d.hosts[name].sh(`cd /mnt/scout; tee "$1" < /proc/sys/kernel/random/uuid
			scoutctl archive "$1" >&2; scoutctl release "$1" >&2`, name)
		d.wantText(d.hosts[names[(i+1)%len(names)]].sh(`cat "/mnt/scout/$1"`, name), text)
	}
}

func (d *deployment) setUp() {
	d.t.Helper()
	if said := d.follow("Install", "Monitoring"); !strings.Contains(said, "offline") || !strings.Contains(said, "hello\n") {
		d.t.Errorf("the page's commands printed\n%s", said)
	}
	d.wantWorking(deployedHosts...)
}

func (d *deployment) upgradeAndRemoveGamma() {
	d.t.Helper()
	d.follow("Upgrades", "Removing a host")
	d.wantWorking(deployedHosts...)
	d.follow("Removing a host", "")
	d.wantWorking("alpha", "beta")
	d.hosts["gamma"].wantNoMounts()
}

// stopAndCheck relies on check, which refuses a volume that a node has not left.
func (d *deployment) stopAndCheck() {
	d.t.Helper()
	d.hosts["beta"].sh(`systemctl stop scout-mount@data`)
	d.hosts["alpha"].sh(`systemctl stop scout-mount@data scout-agent@data; scoutctl check /dev/mapper/scout`)
}

// TestPackages follows the page with a real deb, and Prometheus too.
func TestTheDeploymentPageGivesACluster(t *testing.T) {
	t.Parallel()
	c := newBareCluster(t, clusterOptions{})
	d := newDeployment(c, c.unpackaged())
	d.setUp()
	d.upgradeAndRemoveGamma()
	d.stopAndCheck()
}
