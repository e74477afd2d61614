package tests

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
)

// isHeld asks as mkfs does.
func (c *cluster) isHeld(device string) bool {
	c.t.Helper()
	f, err := os.OpenFile(device, os.O_RDONLY|os.O_EXCL, 0)
	if errors.Is(err, syscall.EBUSY) {
		return true
	}
	c.must(err)
	c.must(f.Close())
	return false
}

func TestDevicesAreHeldUntilTheLastProcessHasGone(t *testing.T) {
	c := newCluster(t, clusterOptions{size: "64M", mkfs: []string{"--meta-device", "meta.img", "--meta-size", "32M"}})
	data, meta := c.loop(c.image), c.loop(c.path("meta.img"))
	start := func(name string) *node {
		return c.newNode(name, nodeOptions{device: data, flags: []string{"--meta-device", meta}}).start()
	}
	wantHeld := func(when string) {
		t.Helper()
		for _, device := range []string{data, meta} {
			if !c.isHeld(device) {
				t.Fatalf("%s is not held %s", device, when)
			}
		}
	}
	first, second := start("first"), start("second")
	first.write("f", "kept")
	c.ctl("sync", first.dir)
	if r := c.run(command{args: []string{"mkfs.ext4", "-q", data}}); r.code == 0 {
		t.Fatal(r)
	}
	c.refused(c.tryCtl("mkfs", "--force", data), 1, "a Scout process on this host holds it")

	// A process that is stopped can take nothing over, so there is no gap to miss.
	second.pause()
	first.kill()
	wantHeld("after the first process was killed")
	second.resume()
	third := start("third")
	second.stop()
	wantHeld("by a process that never met the first")
	third.expect("f", "kept")
	third.stop()
	c.eventually("the devices to come free", func() bool { return !c.isHeld(data) && !c.isHeld(meta) })
}

func TestAProcessInAContainerTakesTheHoldOver(t *testing.T) {
	for name, device := range map[string]string{"the host's device node": `"$1"`, "a device node of its own": "/dev/shm/lun"} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, clusterOptions{size: "64M"})
			a := c.mount("a")
			script := `mount -t tmpfs none /dev/shm; cp -a "$1" /dev/shm/lun; exec scoutd archive ` + device
			contained := []string{"unshare", "--pid", "--fork", "--kill-child", "--mount-proc", "bash", "-ec", script, "bash", a.options.device}
			agent := c.spawn("agent", command{args: contained})
			agent.awaitReady()
			a.stop()
			c.eventually("the agent to hold the device", func() bool { return c.isHeld(a.options.device) })
			agent.signalGroup(syscall.SIGTERM)
			agent.wait()
			c.eventually("the agent to leave", func() bool { return c.tryCtl("check", c.image).code == 0 })
		})
	}
}

func TestADeviceThatSomethingElseHoldsIsRefused(t *testing.T) {
	c := newCluster(t, clusterOptions{size: "64M"})
	a := c.newNode("a", nodeOptions{})
	holder, err := os.OpenFile(a.options.device, os.O_RDONLY|os.O_EXCL, 0)
	c.must(err)
	c.untouched(c.image, func() { c.refused(c.run(a.command()), 1, "holds it exclusively") })
	c.must(holder.Close())

	c.sh(`truncate -s 16M ext4; mkfs.ext4 -q ext4; mkdir other`)
	ext4 := c.loop(c.path("ext4"))
	c.sh(`mount "$1" other`, ext4)
	c.refused(c.tryCtl("mkfs", "--force", ext4), 1, "mounted at "+c.path("other")+", as ext4")
	c.sh(`umount other`)
}

// plantSignatures gives a file the signatures that are placed from its end, and returns their offsets.
func (c *cluster) plantSignatures(path string) (offsets []int64) {
	c.t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	c.must(err)
	defer f.Close()
	info, err := f.Stat()
	c.must(err)
	size := info.Size()
	for offset, magic := range map[int64]string{
		size&^(64<<10-1) - 64<<10:   "\xfc\x4e\x2b\xa9", // md 0.90
		(size - 8<<10) &^ 4095:      "\xfc\x4e\x2b\xa9", // md 1.0
		size&^(256<<10-1) - 128<<10: "\x0c\xb1\xba\x00", // ZFS, the last label
		size&^(256<<10-1) - 384<<10: "\x0c\xb1\xba\x00", // and the one before
		size - 512:                  "EFI PART",
	} {
		_, err := f.WriteAt([]byte(magic), offset)
		c.must(err)
		offsets = append(offsets, offset)
	}
	return offsets
}

func TestMkfsWipesOldSignaturesOnlyOnceItFormats(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	c.sh(`truncate -s $((64 * 1024 * 1024 + 1536)) data meta`) // these end inside a block
	offsets := c.plantSignatures(c.path("data"))
	c.plantSignatures(c.path("meta"))
	device := c.loop(c.path("data"))
	c.untouched("data", func() {
		c.refused(c.tryCtl("mkfs", device), 1, "already holds md raid")
		c.refused(c.tryCtl("mkfs", device, "--force", "--meta-size", "1G"), 1, "too small")
	})
	c.ctl("mkfs", device, "--force", "--meta-device", "meta")
	for _, name := range []string{"data", "meta"} {
		contents, err := os.ReadFile(c.path(name))
		c.must(err)
		for _, offset := range offsets {
			if contents[offset] != 0 {
				t.Errorf("%s still has a signature at byte %d", name, offset)
			}
		}
	}
	c.ctl("check", device)
}

func TestGrowRefusesSpaceThatEndsWithAnOldSignature(t *testing.T) {
	c := newCluster(t, clusterOptions{size: "64M", onImage: true})
	a := c.mount("a")
	c.sh(`truncate -s 96M volume.img`)
	c.plantSignatures(c.image)
	r := c.tryCtl("grow", a.dir)
	c.refused(r, 1, "a signature of md raid")
	_, advice, _ := strings.Cut(r.stderr, "erase it with ")
	advice, _, _ = strings.Cut(advice, " and grow again")
	c.sh(strings.Replace(advice, "DEVICE", fmt.Sprintf("%q", c.image), 1))
	if said := c.ctl("grow", a.dir); !strings.Contains(said, "up from") {
		t.Errorf("once the signature was erased: %s", said)
	}
}
