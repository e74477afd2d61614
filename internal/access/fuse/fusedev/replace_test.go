package fusedev

import (
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/moby/sys/mountinfo"
)

func mountsAt(t *testing.T, dir string) []*mountinfo.Info {
	t.Helper()
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	must(t, err)
	return mounts
}

func TestReplacingADeadMountNeverUncoversTheFolder(t *testing.T) {
	for _, way := range []string{"syscalls", "old kernel"} {
		t.Run(way, func(t *testing.T) {
			dir := mountPoint(t)
			d := startDaemon(t, way, dir, "ro,noexec,noatime")
			first := *mountsAt(t, dir)[0]
			var stop atomic.Bool
			var writer sync.WaitGroup
			// No mount here can make a folder, so only the one beneath would.
			writer.Go(func() {
				for !stop.Load() {
					_ = os.Mkdir(filepath.Join(dir, "stray"), 0o755)
				}
			})
			for range 5 {
				d.kill()
				d = startDaemon(t, way, dir, "ro,noexec,noatime")
			}
			stop.Store(true)
			writer.Wait()

			if mounts := mountsAt(t, dir); len(mounts) > 2 {
				t.Errorf("%d mounts have piled up", len(mounts))
			}
			top, err := locate(dir)
			must(t, err)
			if m := top.mount; m.Options != first.Options || m.VFSOptions != first.VFSOptions || m.Source != first.Source || isDead(dir) {
				t.Errorf("the replacement is %+v, and the first was %+v", m, first)
			}
			d.want("unmount", ok)
			wantType(t, dir, "")
			if entries, err := os.ReadDir(dir); err != nil || len(entries) > 0 {
				t.Errorf("the folder beneath holds %v, %v", entries, err)
			}
		})
	}
}

func TestClearDeadRemovesACoveredMountToo(t *testing.T) {
	dir := mountPoint(t)
	startDaemon(t, "old kernel", dir).kill()
	d := startDaemon(t, "old kernel", dir)
	must(t, ClearDead(dir))
	if mounts := mountsAt(t, dir); len(mounts) != 2 {
		t.Fatalf("%d mounts are left of a live one and the dead one beneath", len(mounts))
	}
	d.kill()
	must(t, ClearDead(dir))
	wantType(t, dir, "")
}

func TestWhatLiesBeneathIsReportedIfTheFolderWasUncovered(t *testing.T) {
	dir := mountPoint(t)
	must(t, os.WriteFile(filepath.Join(dir, "stray"), nil, 0o600))
	startDaemon(t, "helper", dir).kill()
	startDaemon(t, "helper", dir).want("hidden", "[stray]")
}
