package tests

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

// survivesACrash writes a file and stores into others through mappings. It then calls
// makeDurable, kills the node at once, and requires all of them after a new start.
func (n *node) survivesACrash(name string, makeDurable func()) {
	// The kernel's sync does not wait for write-back. With this many files, it overtakes that.
	const mappedFiles = 300
	c := n.c
	c.t.Helper()
	mapped := func(i int) string { return fmt.Sprint(name, "-mapped-", i) }
	var mappings [][]byte
	for i := range mappedFiles {
		n.write(mapped(i), "....")
		f, err := os.OpenFile(n.path(mapped(i)), os.O_RDWR, 0)
		c.must(err)
		pages, err := unix.Mmap(int(f.Fd()), 0, 4, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		c.must(err)
		c.must(f.Close())
		mappings = append(mappings, pages)
	}
	unmap := func() {
		for _, pages := range mappings {
			c.must(unix.Munmap(pages))
		}
	}
	for _, pages := range mappings {
		copy(pages, "kept")
	}
	if strings.HasPrefix(name, "remount") { // A mapping that can be written keeps a mount writable.
		unmap()
	} else {
		defer unmap()
	}
	contents := strings.Repeat(name, 1000)
	n.write(name, contents)
	makeDurable()
	n.kill()
	n.start()
	n.expect(name, contents)
	for i := range mappedFiles {
		n.expect(mapped(i), "kept")
	}
}

// kernelSendsSync reports whether this is Linux 6.18 or later.
func (c *cluster) kernelSendsSync() bool {
	var major, minor int
	_, err := fmt.Sscanf(c.sh(`uname -r`), "%d.%d", &major, &minor)
	c.must(err)
	return major > 6 || minor >= 18
}

func TestSyncSyncfsAndRemountingReadOnlySurviveACrash(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	if !c.kernelSendsSync() {
		a.awaitLog("sync and syncfs will not reach this mount")
		c.sh(`mkdir b`)
		c.refused(c.tryDaemon("mount", c.image, "b", "-o", "syncfs"), 1, "before Linux 6.18")
		return
	}
	a.survivesACrash("syncfs", func() { c.sh(`sync --file-system a`) })
	a.survivesACrash("remount", func() { c.must(unix.Mount("", a.dir, "", unix.MS_REMOUNT|unix.MS_RDONLY, "")) })
	a.survivesACrash("sync", unix.Sync)
}

func TestTheMountTableNamesTheVolumeWithAndWithoutSyncfs(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{onImage: true})
	c.mount("a")
	b := c.mount("b", "-o", "nosyncfs")
	c.wantText(c.sh(`findmnt -nvo SOURCE a; df --output=source a | tail -1`), strings.Repeat(c.image+"\n", 2))
	c.wantText(c.sh(`findmnt -nvro SOURCE,FSTYPE b`), c.image+" fuse.scout\n")
	c.sh(`mkdir a/d`)
	c.refused(c.tryCtl("cp", "a/d", "b/d/inside"), 1, "into itself")

	// With nosyncfs, a frozen node holds up no sync.
	dir, err := os.Open(b.dir)
	c.must(err)
	defer dir.Close()
	b.pause()
	defer b.resume()
	c.must(unix.Syncfs(int(dir.Fd())))
}

func TestARemountDecidesWhatTheControlSocketMayChange(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a", "-o", "ro")
	c.sh(`echo x > src`)
	remount := func(flags uintptr) { c.must(unix.Mount("", a.dir, "", unix.MS_REMOUNT|flags, "")) }
	remount(0)
	a.write("f", "x")
	a.configure(c.repoConfig())
	c.ctl("cp", "src", "a/copy")

	// This is a copy that is under way. It has no file open in the mount, so the kernel allows the remount.
	destination, err := ctl.NewOperand(a.dir)
	c.must(err)
	side, err := destination.Open(t.Context(), 1, false)
	c.must(err)
	defer side.Close()
	partial, err := side.Volume.Begin(&tree.Entry{Path: "large", Mode: unix.S_IFREG | 0o644, Stamp: tree.Stamp{Size: 1}}, [16]byte{}, 1)
	c.must(err)

	remount(unix.MS_RDONLY)
	_, applying := side.Volume.Apply(nil, nil)
	for i, err := range []error{applying, side.Volume.Write(partial.ID, nil, nil), side.Volume.Mark(partial.ID, 0), side.Volume.End(partial.ID, true)} {
		if !errors.Is(err, unix.EROFS) {
			t.Errorf("step %d of a copy gives %v", i, err)
		}
	}
	for _, args := range [][]string{{"grow", "a"}, {"pin", "a/f"}, {"release", "a/f"}, {"config", "apply", "a", "scout.toml"}, {"cp", "src", "a/new"}} {
		c.refused(c.tryCtl(args...), 1, "read-only")
	}
	c.ctl("ls", "a")
	remount(0)
	c.ctl("pin", "a/f")
}

// allowLoopDevices lets a machine's nodes mount as they do on a real host.
func (m *machine) allowLoopDevices() {
	m.sh(`mknod /dev/loop-control c 10 237
		for i in $(seq 0 $(($(ls /sys/block | wc -l) + 64))); do [ -e /dev/loop$i ] || mknod /dev/loop$i b 7 $i; done`)
}

func TestMountRemountsANode(t *testing.T) {
	t.Parallel()
	m := mountingHost(t)
	c := m.c
	m.refused(`mount /mnt/scout -o syncfs`, 32, `mount option "syncfs"`) // for want of a loop device
	m.allowLoopDevices()
	options := func(dir string) string { return m.sh(`findmnt -nro VFS-OPTIONS "$1"`, dir) }

	// The first has its options and type from fstab, and the others from the mount table.
	for _, way := range []struct{ dir, mount string }{
		{"/mnt/scout", `mount -a; mount -a`},
		{"/mnt/other", `mount -t scout -o noexec /dev/mapper/scout /mnt/other`},
		{"/mnt/other", `mount -t scout -o noexec,nosyncfs /dev/mapper/scout /mnt/other`},
	} {
		dir := way.dir
		m.sh(way.mount)
		m.refused(fmt.Sprintf(`exec 3> %[1]s/f; mount -o remount,ro %[1]s`, dir), 32, "open for writing")
		m.refused(fmt.Sprintf(`exec 3< %[1]s/f; rm %[1]s/f; mount -o remount,ro %[1]s`, dir), 32, "deleted file is still open")
		m.refused(`mount -o remount,ro,memory=1G `+dir, 1, "cannot change memory")
		m.sh(`mount -o remount,ro "$1"`, dir)
		c.wantText(options(dir), "ro,noexec,relatime\n")
		m.refused(`touch `+dir+`/f`, 1, "Read-only")
		m.sh(`mount -o remount,rw "$1"; touch "$1/f"`, dir)
		c.wantText(options(dir), "rw,noexec,relatime\n")
		// check refuses a volume that has a node, so it shows that umount has waited.
		m.sh(`umount /dev/mapper/scout; scoutctl check /dev/mapper/scout`)
	}

	m.sh(`mount /mnt/scout -o nosyncfs`)
	m.sh(`echo kept > /mnt/scout/last; mount -o remount,ro /mnt/scout; kill -KILL "$1"`, m.nodePID())
	m.sh(`while stat -f /mnt/scout; do sleep 0.02; done`)
	c.wantText(m.sh(`mount /mnt/scout; cat /mnt/scout/last`), "kept\n")

	// A frozen node holds up neither a lazy umount nor the reader of its output.
	m.sh(`kill -STOP "$1"; umount -l /mnt/scout 2>&1 | cat; kill -CONT "$1"; tail --pid "$1" -s 0.02 -f /dev/null`, m.nodePID())
	m.wantNoMounts()
}
