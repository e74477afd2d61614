package tests

import (
	"net"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"
)

func TestNodesTellSystemdOnceTheyServe(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{onImage: true})
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: c.path("notify")})
	c.must(err)
	defer systemd.Close()
	c.must(systemd.SetDeadline(time.Now().Add(patience)))
	env := []string{"NOTIFY_SOCKET=" + c.path("notify")}
	start := func(n *node) string {
		n.process = c.spawn(n.name, n.command())
		said := make([]byte, 1024)
		size, err := systemd.Read(said)
		c.must(err)
		return string(said[:size])
	}

	// Were a node that fails to say anything, that would be read first.
	c.refused(c.run(command{args: []string{scoutd, "mount", c.image, "missing"}, env: env}), 1, "create it first")
	a := c.newNode("a", nodeOptions{env: env})
	c.wantText(start(a), "READY=1\nSTATUS=node 1 is mounted at "+a.dir)
	c.wantText(c.sh(`findmnt -no FSTYPE a | sed s/^fuseblk/fuse/`), "fuse.scout\n")
	c.wantText(start(c.newNode("agent", nodeOptions{agent: true, env: env})), "READY=1\nSTATUS=node 2 is an archive agent")

	unheard := c.newNode("b", nodeOptions{env: []string{"NOTIFY_SOCKET=" + c.path("nobody")}}).start()
	unheard.awaitLog("cannot tell systemd")
}

func TestTheExampleConfigurationWorksWithAndWithoutItsComments(t *testing.T) {
	t.Parallel()
	c := newBareCluster(t, clusterOptions{})
	example, err := os.ReadFile("../examples/scout.toml")
	c.must(err)
	var whole strings.Builder
	for line := range strings.Lines(string(example)) {
		if !strings.HasPrefix(line, "# ") {
			whole.WriteString(strings.TrimPrefix(line, "#"))
		}
	}
	check := ctlCommand("config", "check", "-")
	check.stdin = string(example)
	if r := c.run(check); r.code != 0 || r.stderr != "" {
		t.Error(r)
	}
	check.stdin = whole.String()
	c.output(check)
}

// mountingHost has Scout installed, and a volume in its fstab.
func mountingHost(t *testing.T) *machine {
	c := newCluster(t, clusterOptions{})
	m := c.newMachine("alpha", c.image, c.unpackaged())
	m.sh(`apt install ./scout_*.deb; mkdir /mnt/scout /mnt/other
		echo "/dev/mapper/scout /mnt/scout scout defaults,_netdev,nofail,noexec,x-systemd.after=a.service,cache-size=32M 0 0" > /etc/fstab`)
	return m
}

func TestMountAndUmountDriveANode(t *testing.T) {
	t.Parallel()
	m := mountingHost(t)
	m.c.wantText(m.sh(`mount -a; mount -a; findmnt -nro FSTYPE,VFS-OPTIONS /mnt/scout`), "fuse.scout rw,noexec,relatime\n")
	m.refused(`mount /mnt/scout`, 32, "busy")
	m.refused(`cd /mnt/scout; umount /mnt/scout`, 32, "busy")

	// check refuses a volume that has a node, so it shows that umount has waited.
	m.sh(`echo kept > /mnt/scout/f; umount /mnt/scout; scoutctl check /dev/mapper/scout`)
	m.c.wantText(m.sh(`mount -t scout /dev/mapper/scout /mnt/other -n -s -o ro,unheard-of; cat /mnt/other/f`), "kept\n")
	m.refused(`touch /mnt/other/f`, 1, "Read-only")
	m.sh(`mount --bind /mnt/other /mnt/scout; umount /mnt/other; test -s /mnt/scout/f; umount /dev/mapper/scout`)
	m.sh(`scoutctl check /dev/mapper/scout`)

	// A node keeps no folder busy.
	m.sh(`mount -t tmpfs none /mnt/other; cd /mnt/other; mount /mnt/scout; cd /; umount /mnt/other`)
	m.crashNode()
	m.c.wantText(m.sh(`mount /mnt/scout; cat /mnt/scout/f`), "kept\n")
	m.crashNode()
	m.sh(`umount /mnt/scout; mount -a; umount -a -t fuse.scout`)
	m.wantNoMounts()
}

// nodePID returns the process of the newest node.
func (m *machine) nodePID() string {
	m.c.t.Helper()
	nodes := decode[volumeStatus](m.c, m.sh(`scoutctl status --json /mnt/scout`))[0].Nodes
	return strconv.Itoa(nodes[len(nodes)-1].PID)
}

func (m *machine) crashNode() {
	m.c.t.Helper()
	m.sh(`kill -KILL "$1"; while stat -f /mnt/scout; do sleep 0.02; done`, m.nodePID())
}

func TestMountSaysWhyItFails(t *testing.T) {
	t.Parallel()
	m := mountingHost(t)
	m.refused(`mount /mnt/scout -o sync`, 1, `unknown option "sync"`)
	m.refused(`mount /mnt/scout -o etcd-user=ann`, 1, "need --etcd")
	m.refused(`mount /mnt/scout -o remount`, 32, "no Scout volume is mounted there")
	m.refused(`mount -t scout /etc/fstab /mnt/scout`, 32, "/etc/fstab")
	m.refused(`mount -t scout /dev/mapper/scout /mnt/missing`, 32, "/mnt/missing")
	said := m.sh(`mount -fv -t scout /dev/mapper/scout /mnt/scout -o 'etcd=http://a:1,http://b:2,no-kill,log-file="/a,b"'`)
	if want := "--etcd=http://a:1,http://b:2 --no-kill=true --log-file=/a,b -- "; !strings.Contains(said, want) {
		t.Errorf("mount -fv printed %q, without %q", said, want)
	}
	m.wantNoMounts()
}
