package check_test

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/check"
)

// A camera keeps what a power cut might leave just before each flush.
type camera struct {
	blockdev.Device
	disk *faulty.Disk

	mu     sync.Mutex
	images []*faulty.Disk
}

func (c *camera) Flush() error {
	c.mu.Lock()
	for range 3 {
		c.images = append(c.images, c.disk.Crash(uint64(len(c.images))))
	}
	c.mu.Unlock()
	return c.Device.Flush()
}

func TestPowerCutsLeaveNoProblem(t *testing.T) {
	c, ctx := testvol.New(t, 16, 32), t.Context()
	c.Options.Log = slog.New(slog.DiscardHandler)
	cam := &camera{Device: c.Disk.Attach(), disk: c.Disk}
	n := must(c.TryJoin(cam))
	dir := must(n.Make(ctx, root, "d", fs.Spec{Mode: syscall.S_IFDIR | 0o755})).Ino
	for i := range 12 {
		name := fmt.Sprint(i)
		file, a, err := n.Create(ctx, dir, name, fs.Spec{Mode: 0o644})
		ok(t, err)
		must(n.Write(ctx, a.Ino, make([]byte, 5000*i+1), 100, fs.WriteOptions{}))
		ok(t, n.Allocate(ctx, a.Ino, fs.Allocation{Offset: 1 << 20, Length: 8192, KeepSize: true}))
		if i%2 == 0 {
			ok(t, n.Rename(ctx, inode.Place{Dir: dir, Name: name}, inode.Place{Dir: root, Name: "last"}, fs.RenameReplace))
		} else {
			ok(t, n.Unlink(ctx, dir, name))
		}
		ok(t, n.Node.Leader.SyncAll(ctx))
		ok(t, file.Close(ctx))
	}
	ok(t, n.Rmdir(ctx, root, "d"))
	c.Stop()

	var notes, orphans, members uint64
	for _, image := range cam.images {
		sum := (&fixture{T: t, disk: image}).wantClean()
		notes, orphans, members = notes+uint64(sum.Notes), orphans+sum.Orphans, members+sum.Members
	}
	if notes == 0 || orphans == 0 || members == 0 {
		t.Errorf("%d images had %d notes, %d orphans and %d members; want some of each", len(cam.images), notes, orphans, members)
	}
}

func TestVolumeInUseIsRefused(t *testing.T) {
	c := testvol.New(t, 16, 16)
	c.Join()
	if _, err := check.Run(t.Context(), c.Volume(), check.Options{}); !errors.Is(err, check.ErrInUse) {
		t.Errorf("mounted: %v", err)
	}
	c.Stop()
	if sum, err := check.Run(t.Context(), c.Volume(), check.Options{}); err != nil || sum.Problems+sum.Notes > 0 {
		t.Errorf("unmounted: %+v, error %v", sum, err)
	}
}

func TestTotals(t *testing.T) {
	sum := newFixture(t, 10).wantClean()
	if sum.Inodes != 18 || sum.Orphans+sum.Members > 0 || sum.Segments == 0 || sum.UsedBlocks+sum.FreeBlocks != 48<<8 {
		t.Error(sum)
	}
}
