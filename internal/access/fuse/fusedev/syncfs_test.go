package fusedev

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func syncFS(t *testing.T, dir string) {
	t.Helper()
	f, err := os.Open(dir)
	must(t, err)
	defer f.Close()
	must(t, unix.Syncfs(int(f.Fd())))
}

func TestSyncFSReachesTheHandlerUnlessTurnedOff(t *testing.T) {
	plain, err := openSuperblock(plainDriver, settings{source: subtype}, unix.FsconfigCreate)
	must(t, err)
	if plain.first.field(initMinor) < blockSyncMinor {
		plain.discard()
		t.Skip(errNoSyncFS)
	}
	host.PutUint32(plain.first[inHeaderSize+initMinor:], blockSyncMinor-1)
	if _, err := plain.exchangeForBlock(settings{syncFS: syncAlways}); !errors.Is(err, errNoSyncFS) {
		t.Errorf("insisting on an older kernel gives %v", err)
	}
	for options, reaches := range map[string]bool{"": true, "syncfs": true, "nosyncfs": false, "nosyncfs,syncfs": true} {
		dir := mountPoint(t)
		d := startDaemon(t, "syscalls", dir, options)
		before := d.ask("syncs") // Anyone on the machine may call sync.
		syncFS(t, dir)
		if after := d.ask("syncs"); (after != before) != reaches {
			t.Errorf("with %q, the count of syncs went from %s to %s", options, before, after)
		}
	}
}

func TestTheLoopDeviceGoesWithTheMount(t *testing.T) {
	dir := mountPoint(t)
	d := startDaemon(t, "syscalls", dir)
	p, err := locate(dir)
	must(t, err)
	if p.mount.FSType != blockType {
		t.Skip("this kernel has no use for fuseblk")
	}
	// Another process may take the device next, but that changes its sequence number.
	sequence := fmt.Sprintf("/sys/dev/block/%d:%d/diskseq", p.mount.Major, p.mount.Minor)
	before, err := os.ReadFile(sequence)
	must(t, err)
	d.want("unmount", ok)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		if now, _ := os.ReadFile(sequence); string(now) != string(before) {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal("the loop device is still bound")
		}
	}
}

func (d *daemon) wantExitAfter(step func()) {
	var mount Info
	_, err := fmt.Sscan(d.ask("device"), &mount.Major, &mount.Minor)
	must(d.t, err)
	stuck := time.AfterFunc(10*time.Second, func() { _ = mount.Abort() }) // so that the test ends
	step()
	d.kill()
	if !stuck.Stop() {
		d.t.Fatal("the daemon waited for its own mount to end")
	}
}

func TestAKilledDaemonExitsAsTheLastInItsMountNamespace(t *testing.T) {
	cmd := exec.Command(os.Args[0], "syscalls", mountPoint(t))
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	launch(t, cmd).wantExitAfter(func() {})
}

func TestADaemonThatIsKilledWhileItUnmountsExits(t *testing.T) {
	d := startDaemon(t, "syscalls", mountPoint(t))
	d.wantExitAfter(func() {
		d.want("die", ok)
		d.ask("unmount")
	})
}

func TestASourceOfAnyLengthMounts(t *testing.T) {
	for length, want := range map[int]bool{maxSource: true, maxSource + 1: false} {
		source := "/" + strings.Repeat("x", length-1)
		s, err := Options{Source: source}.parse(true)
		must(t, err)
		sb, err := openBlockSuperblock(s)
		must(t, err)
		sb.discard()
		if (s.source == source) != want {
			t.Errorf("a source of %d bytes shows as %q", length, s.source)
		}
	}
}

func initOffering(flags capabilities, size int) request {
	r := make(request, inHeaderSize+64)
	host.PutUint32(r[inHeaderSize+initFlags:], uint32(flags))
	host.PutUint32(r[inHeaderSize+initRequestUpper:], uint32(flags>>32))
	return r[:inHeaderSize+size]
}

func TestAKernelThatCannotMapDirectHandlesIsRefused(t *testing.T) {
	const linux61 capabilities = 0x1_73ff_fffb
	for _, c := range []struct {
		first request
		want  error
	}{
		{initOffering(linux61, 64), errOldKernel},
		{initOffering(linux61|capMapDirect, 16), errOldKernel},
		{initOffering(linux61&^capExtended|capMapDirect, 64), errOldKernel},
		{initOffering(linux61|capMapDirect, 64), nil},
	} {
		if err := checkKernel(c.first); !errors.Is(err, c.want) {
			t.Errorf("INIT %x gives %v, want %v", c.first[inHeaderSize:], err, c.want)
		}
	}
}

func TestAcceptingSyncFSKeepsTheOtherCapabilities(t *testing.T) {
	reply := make([]byte, outHeaderSize+64)
	accept(reply, 1|capMapDirect)
	accept(reply, capSyncFS)
	if lower, upper := host.Uint32(reply[28:]), host.Uint32(reply[48:]); lower != 0x4000_0001 || upper != 0x1010 {
		t.Errorf("the flags are %#x and %#x", lower, upper)
	}
}

func TestRemountChangesFlagsAndNothingElse(t *testing.T) {
	dir := mountPoint(t)
	remount := func(options ...string) error {
		_, err := Remount(dir, options)
		return err
	}
	wantError(t, remount("ro"), "no Scout volume")
	d := startDaemon(t, "syscalls", dir, "ro,noatime")
	must(t, remount("rw", "noexec"))
	d.want("describe", dir+" false")
	if options := mountsAt(t, dir)[0].Options; options != "rw,noexec,relatime" {
		t.Errorf("the options are %s", options)
	}
	wantError(t, remount("ro", "noallow_other"), "allow_other")
	wantError(t, remount("ro", "fast"), `"fast"`)
	d.want("describe", dir+" false")
	must(t, remount("ro", "allow_other"))
	d.want("describe", dir+" true")
}
