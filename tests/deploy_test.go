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

// follow runs each block on the hosts that its first line names.
func (d *deployment) follow(blocks []shellBlock) (output string) {
	d.t.Helper()
	for _, b := range blocks {
		where, _, _ := strings.Cut(b.script, "\n")
		names := slices.DeleteFunc(slices.Clone(deployedHosts), func(name string) bool {
			return !strings.HasPrefix(where, "# On each host") && !strings.Contains(where, name)
		})
		if !strings.HasPrefix(where, "# On ") || len(names) == 0 {
			d.t.Fatalf("a block under %q does not say where it runs", b.heading)
		}
		for _, name := range names {
			output += d.hosts[name].sh(b.script)
		}
	}
	return output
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
	if slices.Sort(mounted); !slices.Equal(mounted, names) || len(nodes) != len(names)+1 {
		d.t.Fatalf("the nodes are %+v, want mounts on %v and an agent", nodes, names)
	}
	for i, name := range names {
		text := d.hosts[name].sh(`cd /mnt/scout; tee "$1" < /proc/sys/kernel/random/uuid
			scoutctl archive "$1" >&2; scoutctl release "$1" >&2`, name)
		d.wantText(d.hosts[names[(i+1)%len(names)]].sh(`cat "/mnt/scout/$1"`, name), text)
	}
}

func followDeploymentPage(c *cluster, deb string) {
	d, t := newDeployment(c, deb), c.t
	blocks := d.shellBlocks("docs/deployment.md")
	at := func(heading string) int {
		i := slices.IndexFunc(blocks, func(b shellBlock) bool { return b.heading == heading })
		if i < 0 {
			t.Fatalf("the page has no commands under %q", heading)
		}
		return i
	}
	upgrade, removal := at("Upgrades"), at("Removing a host")

	if said := d.follow(blocks[:upgrade]); !strings.Contains(said, "offline") || !strings.Contains(said, "hello\n") {
		t.Errorf("the page's commands printed\n%s", said)
	}
	d.wantWorking("alpha", "beta", "gamma")
	d.follow(blocks[upgrade:removal])
	d.wantWorking("alpha", "beta", "gamma")
	d.follow(blocks[removal:])
	d.wantWorking("alpha", "beta")

	d.hosts["gamma"].wantNoMounts()
	d.hosts["beta"].sh(`systemctl stop scout-mount@data`)
	d.hosts["alpha"].sh(`systemctl stop scout-mount@data scout-agent@data; scoutctl check /dev/mapper/scout`)
}

func TestTheDeploymentPageGivesACluster(t *testing.T) {
	t.Parallel()
	c := newBareCluster(t, clusterOptions{})
	followDeploymentPage(c, c.unpackaged())
}
