package tests

import (
	"strings"
	"testing"
)

func TestGrowingWhileMounted(t *testing.T) {
	c := newCluster(t, clusterOptions{size: "64M"})
	a, b := c.mount("a"), c.mount("b")
	c.sh(`head -c 100M /dev/urandom > big; head -c 20M big > a/old`)
	if r := c.run(shCommand(`cp big a/big; sync a/big`)); !strings.Contains(r.stderr, "No space left") {
		t.Fatal(r)
	}
	if said := c.ctl("grow", b.dir); strings.Contains(said, "up from") {
		t.Errorf("with the device as it was: %s", said)
	}
	c.sh(`truncate -s 256M volume.img; losetup -c "$1"; losetup -c "$2"`, a.options.device, b.options.device)
	if said := c.ctl("grow", b.dir); !strings.Contains(said, "up from") {
		t.Errorf("with a larger device: %s", said)
	}
	c.sh(`cp big a/big; cmp big b/big; cmp -n 20M big b/old`)
	c.stopAll()
	b.start()
	c.sh(`cmp big b/big`)
}

func TestMetadataOnASecondDevice(t *testing.T) {
	c := newCluster(t, clusterOptions{size: "64M", mkfs: []string{"--meta-device", "meta.img", "--meta-size", "32M"}})
	meta := c.path("meta.img")
	a, b := c.mount("a"), c.mount("b", "--meta-device", c.loop(meta))
	c.untouched(c.image, func() { c.sh(`mkdir a/d; touch b/d/{1..50}; scoutctl sync a`) })
	a.write("f", "kept")
	b.expect("f", "kept")
	c.refused(c.tryCtl("mkfs", "--force", meta), 1, "in use")
	c.refused(c.tryCtl("mkfs", "--force", c.image), 1, "in use")
	b.stop()
	c.sh(`truncate -s 65M meta.img`)
	c.wantText(c.ctl("grow", a.dir), "data      63M, as before\nmetadata  64M, up from 32M\n")
	a.stop()

	c.sh(`mv meta.img moved.img; scoutctl mkfs other.img --size 16M --meta-device other-meta.img --meta-size 8M`)
	c.refused(c.run(a.command()), 1, "--meta-device")
	c.refused(c.tryCtl("mkfs", "--force", c.image), 1, "may be in use")
	c.refused(c.tryDaemon("mount", c.image, "a", "--meta-device", "other-meta.img"), 1, "not the metadata device of this volume")
	c.refused(c.tryDaemon("mount", "moved.img", "a"), 1, "name its data device")
	c.sh(`scoutctl check volume.img --meta-device moved.img; mv moved.img meta.img`)
	a.start().expect("f", "kept")
}
