package tests

import (
	"os"
	"strings"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (c *cluster) tryDaemon(args ...string) result {
	c.t.Helper()
	return c.run(command{args: append([]string{scoutd}, args...), timeout: patience})
}

// untouched requires that work leaves a file byte for byte as it was.
func (c *cluster) untouched(path string, work func()) {
	c.t.Helper()
	before := c.sh(`cksum "$1"`, path)
	work()
	c.wantText(c.sh(`cksum "$1"`, path), before)
}

func TestWrongDevicesAreRefusedAndLeftAlone(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	c.sh(`mkdir m folder; mkfifo fifo; : > empty; echo text > short
		truncate -s 16M zeros ext4; mkfs.ext4 -q ext4; head -c 16M /dev/urandom > random
		for v in truncated stump newer; do scoutctl mkfs $v --size 16M; done
		truncate -s 14M truncated; truncate -s 8K stump`)
	raiseFormat(c, c.path("newer"))
	refuseAll := func(device, want string) {
		c.refused(c.tryDaemon("mount", device, "m"), 1, want)
		c.refused(c.tryDaemon("archive", device), 1, want)
		c.refused(c.tryCtl("check", device), 1, want)
		c.refused(c.tryCtl("check", "--repair", device), 1, want)
		c.refused(c.tryCtl("takeover", device), 1, want)
		c.refused(c.tryCtl("upgrade", device), 1, want)
	}
	for device, want := range map[string]string{
		"empty": "not a Scout volume", "short": "not a Scout volume", "zeros": "not a Scout volume",
		"random": "not a Scout volume", "ext4": "not a Scout volume",
		"truncated": "is truncated", "stump": "is truncated", "newer": "use a newer Scout",
	} {
		c.untouched(device, func() { refuseAll(device, want) })
	}
	refuseAll("missing", "missing: no such file")
	refuseAll("folder", "is a directory")
	refuseAll("fifo", "not a block device")
	c.refused(c.tryDaemon("mount", "--daemon", "random", "m"), 1, "not a Scout volume")
	c.untouched("newer", func() { c.refused(c.tryCtl("mkfs", "newer"), 1, "a Scout volume") })
	c.sh(`test ! -e missing; test ! -e state`)
	c.wantNoMounts()
}

// raiseFormat rewrites both superblocks as a later Scout would.
func raiseFormat(c *cluster, image string) {
	dev, err := blockdev.Open(image, blockdev.Options{})
	c.must(err)
	defer dev.Close()
	for _, at := range []blockdev.BlockNo{format.SuperBlock, format.SuperBlock + format.CopyDistance} {
		block := blockdev.Buffer(1)
		c.must(dev.ReadAt(block, at))
		header, _, err := blockdev.Inspect(block)
		c.must(err)
		copy(blockdev.Payload(block), (&format.Super{Version: format.Version + 1}).Encode())
		blockdev.Seal(block, header)
		c.must(dev.WriteAt(block, at))
	}
}

func (c *cluster) wantNoMounts() {
	c.t.Helper()
	for _, m := range c.mounts() {
		c.t.Errorf("%s is still mounted", m.Mountpoint)
	}
}

func TestMkfsKeepsWhatItRecognises(t *testing.T) {
	c := newCluster(t, clusterOptions{size: "16M"})
	c.sh(`truncate -s 16M ext4 swap plain; mkfs.ext4 -q ext4; chmod 600 swap; mkswap -q swap`)
	for device, want := range map[string]string{"ext4": "ext", "swap": "swap", "volume.img": "a Scout volume"} {
		c.untouched(device, func() {
			c.refused(c.tryCtl("mkfs", device), 1, "already holds "+want)
			c.refused(c.tryCtl("mkfs", device, "--size", "32M"), 1, "--force")
			c.refused(c.tryCtl("mkfs", "new", "--size", "32M", "--meta-device", device), 1, "--force")
			c.refused(c.tryCtl("mkfs", device, "--force", "--size", "2M"), 1, "too small")
			c.refused(c.tryCtl("mkfs", device, "--force", "--meta-size", "1G"), 1, "too small")
		})
	}
	c.refused(c.tryCtl("mkfs", "new"), 1, "--size")
	c.refused(c.tryCtl("mkfs", "new", "--size", "1M"), 1, "too small")
	c.refused(c.tryCtl("mkfs", "new", "--size", "32M", "--meta-device", "./new"), 1, "second device")
	c.refused(c.tryCtl("mkfs", "new", "--size", "32M", "--meta-device", "nowhere/meta", "--meta-size", "8M"), 1, "no such file")
	c.refused(c.tryCtl("mkfs", "plain", "--size", "14M"), 1, "cut the file short")
	c.refused(c.tryCtl("mkfs", c.loop(c.path("plain")), "--size", "32M"), 1, "leave out --size")
	c.sh(`test ! -e new; scoutctl mkfs ext4 --force; scoutctl check ext4`)
}

func TestADeviceInUseIsRefusedEvenByForce(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	a.write("f", "kept")
	for _, device := range []string{c.image, a.options.device, c.loop(c.image)} {
		c.refused(c.tryCtl("mkfs", "--force", device), 1, "in use")
		c.refused(c.tryCtl("takeover", device), 1, "in use")
		c.refused(c.tryCtl("check", "--repair", device), 1, "in use")
	}
	a.restart()
	a.expect("f", "kept")

	// A mounted file system holds its device in this way.
	c.sh(`truncate -s 16M other`)
	holder, err := os.OpenFile(c.loop(c.path("other")), os.O_RDONLY|os.O_EXCL, 0)
	c.must(err)
	defer holder.Close()
	c.untouched("other", func() {
		c.refused(c.tryCtl("mkfs", "--force", holder.Name()), 1, "in use")
		c.refused(c.tryCtl("mkfs", "--force", "other"), 1, "in use")
	})
}

func TestBadInputToAMountedVolume(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	a.configure(c.repoConfig())
	c.sh(`mkdir m a/dir; echo x > a/big.dat; ln -s big.dat a/link; ln -s a/big.dat outside; printf '[repo.x]\ntpye = 1\n' > bad.toml`)
	since := a.cursor()

	c.refused(c.tryDaemon("mount", c.image, "a"), 1, "busy")
	c.refused(c.tryDaemon("mount", c.image, "nowhere"), 1, "no such file")
	c.refused(c.tryDaemon("mount", c.image, "bad.toml"), 1, "not a directory")
	c.refused(c.tryDaemon("mount", c.image, "m", "-o", "fast"), 1, "unknown mount option")
	for _, verb := range []string{"status", "top", "sync", "grow", "changed", "stat", "ls", "archive", "release", "stage"} {
		c.refused(c.tryCtl(verb, "m"), 1, verb+" m: not in a Scout mount")
		c.refused(c.tryCtl(verb, "a/missing"), 1, verb+" a/missing: no such file")
	}
	c.refused(c.tryCtl("stat", "a/big.dat/below"), 1, "not a directory")
	c.refused(c.tryCtl("stat", "outside"), 1, "not in a Scout mount")
	c.refused(c.tryCtl("stat", "--files-from", "missing"), 1, "no such file")
	c.refused(c.tryCtl("config", "apply", "a", "bad.toml"), 1, "bad.toml: line ")
	c.refused(c.tryCtl("config", "apply", "a", "missing"), 1, "no such file")
	c.refused(c.tryCtl("config", "check", "bad.toml"), 1, "bad.toml: line ")
	c.refused(c.tryCtl("fence", "a", "99"), 1, "no node 99")
	c.refused(c.tryCtl("archive", "a/big.dat"), 1, "no archive agent")
	c.refused(c.tryCtl("archive", "a/dir"), 1, "pass -r")
	c.refused(c.tryCtl("release", "a/link"), 1, "not a regular file")
	c.refused(c.run(shCommand(`cd a; scoutctl release big.dat`)), 1,
		"release big.dat: no archive copy of the current contents; run scoutctl archive first")

	c.wantText(c.ctl("config", "show", "a"), c.repoConfig())
	c.wantNames(changedNames(a.changed("--since", since)), nil)
	if nodes := a.status().Nodes; len(nodes) != 1 {
		t.Errorf("refused mounts left members behind: %+v", nodes)
	}
}

func TestWrongUsageExitsWithTwo(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	for _, line := range []string{
		"scoutctl", "scoutctl stats", "scoutctl config", "scoutctl config aply", "scoutctl mkfs", "scoutctl mkfs a b",
		"scoutctl mkfs a --size big", "scoutctl mkfs a --size 0", "scoutctl status --fast .", "scoutctl release", "scoutctl stat -0 .",
		"scoutctl changed . --limit 0", "scoutctl changed . --limit -1", "scoutctl fence . x", "scoutctl top . --interval 0s",
		"scoutd", "scoutd mount a", "scoutd mount a b --log-level loud", "scoutd archive a --etcd-user u", "scoutd up d --nodes 0",
	} {
		c.refused(c.run(command{args: strings.Fields(line)}), 2, "--help")
	}
	c.wantText(c.sh(`ls -A`), "")
	c.sh(`for v in mkfs check upgrade takeover status top sync grow fence config "config apply" "config show" "config check" \
			changed stat ls archive release stage; do scoutctl $v --help | grep -c ^Examples; done
		for v in mount archive up; do scoutd $v --help | grep -c ^Examples; done`)
}
