package kernelcache_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse"
	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/mkfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// mountTree serves a volume of empty files from this process, so only its children may use it.
func mountTree(t *testing.T, folders, files int, tune func(*kernelcache.Inodes)) *fuse.Mount {
	ctx, dir, log := t.Context(), t.TempDir(), slog.New(slog.DiscardHandler)
	state, err := os.MkdirTemp("", "scout-") // short enough for a socket
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(state)) })
	t.Setenv("SCOUT_STATE_DIR", state)
	image, point := filepath.Join(dir, "volume.img"), filepath.Join(dir, "mount")
	_, err = mkfs.Format(image, mkfs.Options{Size: 4 << 30})
	must(t, errors.Join(err, os.Mkdir(point, 0o755)))
	m, err := fuse.New(point, fuse.Options{Source: image, Log: log})
	must(t, err)
	tune(m.Cache.Inodes)
	c, err := member.Join(ctx, image, member.Options{OnRevoke: m.Cache.Invalidator.Revoke, Log: log})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(m.Stop(), c.Close(context.Background()))) })
	batch := make([]fs.NewFile, files)
	for i := range batch {
		batch[i] = fs.NewFile{Name: fmt.Sprint(i), Spec: fs.Spec{Mode: 0o644}}
	}
	for i := range folders {
		folder, err := c.Files.Maintenance().Make(ctx, format.RootIno, fmt.Sprint("d", i), fs.Spec{Mode: syscall.S_IFDIR | 0o755})
		must(t, err)
		for _, made := range c.Files.Maintenance().MakeBatch(ctx, folder.Ino, batch) {
			must(t, made.Err)
		}
	}
	must(t, m.Start(fuse.Parts{Files: c.Files, Inodes: c.Inodes, Node: c.Node, Cluster: c.Cluster}))
	return m
}

func TestFindOnTheMountLeavesTheTableBounded(t *testing.T) {
	const limit, files = 300, 100
	folders := testvol.Scale(30)
	for name, canPrune := range map[string]bool{"by pruning": true, "by dropping names": false} {
		t.Run(name, func(t *testing.T) {
			m := mountTree(t, folders, files, func(table *kernelcache.Inodes) { table.SetPruning(limit, canPrune) })
			// The shell's directory and its open file are in use, and must outlast the walk.
			script := `cd "$1/d0"; exec 3>>0; find .. -type f -size 0 | wc -l; echo kept >&3; cat 0; basename "$(/bin/pwd)"`
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
			defer cancel()
			out, err := exec.CommandContext(ctx, "sh", "-ec", script, "sh", m.Dir()).CombinedOutput()
			if got := strings.Fields(string(out)); err != nil || fmt.Sprint(got) != fmt.Sprint([]any{folders * files, "kept", "d0"}) {
				t.Fatalf("%v: %s", err, out)
			}
			allowed := limit
			t.Logf("the kernel prunes: %v", m.Cache.Inodes.CanPrune())
			if !m.Cache.Inodes.CanPrune() {
				allowed += folders
			}
			testvol.Await(t, "the kernel to forget", func() bool {
				inodes, names := m.Cache.Inodes.Size()
				return inodes <= allowed && names <= allowed
			})
		})
	}
}
