package fs_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/residency"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// untilFull returns how often add succeeds before it gives ENOSPC.
func untilFull(t *testing.T, add func(i int) error) int {
	t.Helper()
	for i := range 100000 {
		if err := add(i); errors.Is(err, syscall.ENOSPC) {
			return i
		} else {
			must(t, err)
		}
	}
	t.Fatal("the volume never fills")
	return 0
}

func freeData(t *testing.T, n *testvol.Node) uint64 {
	t.Helper()
	must(t, n.Node.Leader.SyncAll(t.Context()))
	_, data, err := n.Node.Usage(t.Context())
	must(t, err)
	return data.GetFree()
}

func TestFullDataRegion(t *testing.T) {
	c, ctx := testvol.New(t, 16, 4), t.Context()
	nodes := []*testvol.Node{c.Join(), c.Join()}
	_, err := nodes[1].Write(ctx, create(t, nodes[1], "pool"), make([]byte, 16*block), 0, fs.WriteOptions{})
	must(t, err)
	for round := range 3 {
		n := nodes[round%2]
		ino := create(t, n, "big")
		if writes := untilFull(t, func(i int) error {
			_, err := n.Write(ctx, ino, make([]byte, 16*block), 0, fs.WriteOptions{Append: true})
			return err
		}); writes != 63 {
			t.Fatalf("round %d: full after %d writes, want 63", round, writes)
		}
		_, err := n.Write(ctx, ino, []byte("in place"), 5, fs.WriteOptions{})
		must(t, err)
		must(t, n.Unlink(ctx, format.RootIno, "big"))
	}
	finish(t, c)
}

// fillMetadata returns how many long symlinks fit.
func fillMetadata(t *testing.T, n *testvol.Node, noise *rand.ChaCha8, prefix string) int {
	return untilFull(t, func(i int) error {
		target := make([]byte, 4000)
		_, _ = noise.Read(target)
		spec := fs.Spec{Mode: uint32(format.Symlink), Target: string(bytes.ReplaceAll(target, []byte{0}, []byte{1}))}
		_, err := n.Make(t.Context(), format.RootIno, fmt.Sprint(prefix, i), spec)
		return err
	})
}

func TestAFileIsStagedThoughTheMetadataRegionIsFull(t *testing.T) {
	c, ctx := testvol.New(t, 8, 4), t.Context()
	n := c.Join()
	ino := create(t, n, "f")
	_, err := n.Write(ctx, ino, []byte("kept"), 0, fs.WriteOptions{})
	must(t, err)
	a, err := n.Stat(ctx, ino)
	must(t, err)
	must(t, n.Catalog.Residency.ReleaseOutside(ctx, ino, a.DataVersion))
	fillMetadata(t, n, rand.NewChaCha8([32]byte{}), "a")
	if err := n.Catalog.Residency.AddHeat(ctx, &residency.Resident{Ino: ino}, format.Heat{}); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("heat is added to a full region: %v", err)
	}
	must(t, n.Catalog.Residency.Stage(ctx, ino, a.DataVersion, []byte("kept"), 0))
	got := make([]byte, 4)
	if _, _, err := n.Read(ctx, ino, got, 0, filedata.ReadOptions{}); err != nil || string(got) != "kept" {
		t.Errorf("read %q, %v", got, err)
	}
	finish(t, c)
}

func TestFullMetadataRegion(t *testing.T) {
	c, ctx := testvol.New(t, 8, 4), t.Context()
	nodes, noise := []*testvol.Node{c.Join(), c.Join()}, rand.NewChaCha8([32]byte{})
	first := fillMetadata(t, nodes[0], noise, "a")
	for i := 0; i < first; i += 4 {
		must(t, nodes[1].Unlink(ctx, format.RootIno, fmt.Sprint("a", i)))
	}
	second := fillMetadata(t, nodes[0], noise, "b")
	t.Logf("%d symlinks, then %d more", first, second)
	if first < 600 || second < first/6 {
		t.Errorf("room for %d symlinks, and for %d after deleting a quarter", first, second)
	}
	finish(t, c)
}

// No commit may carry all the extents of a large file, and any node can finish the job.
func TestFragmentedFileIsFreedInSteps(t *testing.T) {
	const fragments = 10000
	for _, how := range []string{"unlink", "truncate"} {
		t.Run(how, func(t *testing.T) {
			c, ctx := testvol.New(t, 512, 64), t.Context()
			c.Options.Policy.Level0Trigger = 1000 // so that the next segment is a commit's
			survivor := c.Join()
			var segmentsLeft atomic.Int32
			segmentsLeft.Store(1000)
			n := c.JoinWatched(func(op testvol.Op) error {
				if op.Kind == blockdev.KindSegment && segmentsLeft.Add(-1) < 0 {
					return syscall.EIO
				}
				return nil
			})
			total, ino := freeData(t, n), create(t, n, "fragmented")
			for i := range uint64(fragments) {
				must(t, n.Allocate(ctx, ino, fs.Allocation{Offset: 2 * i * block, Length: block}))
			}
			must(t, n.Node.Commits.Sync(ctx))
			segmentsLeft.Store(1)
			if how == "unlink" {
				_ = n.Unlink(ctx, format.RootIno, "fragmented")
			} else {
				_, _ = n.SetAttr(ctx, ino, fs.AttrChange{Size: new(uint64(0))})
			}
			if err := n.Node.Commits.Sync(ctx); err == nil {
				t.Fatal("one commit freed all the extents")
			}
			n.Crash()
			testvol.Await(t, "the rest to be freed", func() bool {
				must(t, survivor.Files.Sweep(ctx))
				return freeData(t, survivor) == total
			})
			finish(t, c)
		})
	}
}

func TestOpenFileOutlivesItsName(t *testing.T) {
	c, ctx := testvol.New(t, 16, 4), t.Context()
	remover, holder := c.Join(), c.Join()
	total := freeData(t, remover)
	f, _, err := holder.Create(ctx, format.RootIno, "f", fs.Spec{})
	must(t, err)
	_, err = holder.Write(ctx, f.Ino(), []byte("still here"), 0, fs.WriteOptions{})
	must(t, err)
	must(t, remover.Unlink(ctx, format.RootIno, "f"))
	c.Elections.Depose()
	must(t, remover.Files.Sweep(ctx))
	got := make([]byte, 10)
	if _, _, err := holder.Read(ctx, f.Ino(), got, 0, filedata.ReadOptions{}); err != nil || string(got) != "still here" {
		t.Fatalf("read %q, %v", got, err)
	}
	holder.Crash()
	testvol.Await(t, "the orphan to be freed", func() bool {
		must(t, remover.Files.Sweep(ctx))
		return freeData(t, remover) == total
	})
	finish(t, c)
}

// The blocks that a failed write had taken may go to another node at once.
func TestFailedWriteDoesNotLandInAnotherFile(t *testing.T) {
	c, ctx := testvol.New(t, 16, 4), t.Context()
	other := c.Join()
	var unreadable atomic.Bool
	n := c.JoinWatched(func(op testvol.Op) error {
		if op.Verb == testvol.Read && op.Blocks.Start > 16<<8 && unreadable.Load() {
			return syscall.EIO
		}
		return nil
	})
	ino, victim := create(t, n, "f"), create(t, other, "victim")
	_, err := n.Write(ctx, ino, make([]byte, block), 4*block, fs.WriteOptions{})
	must(t, errors.Join(err, n.Node.Commits.Sync(ctx)))
	unreadable.Store(true)
	if _, err := n.Write(ctx, ino, make([]byte, 4*block+1), 0, fs.WriteOptions{}); !errors.Is(err, syscall.EIO) {
		t.Fatalf("a write that must read a bad block: %v", err)
	}
	unreadable.Store(false)
	want := bytes.Repeat([]byte{7}, block)
	blocks := untilFull(t, func(int) error {
		_, err := other.Write(ctx, victim, want, 0, fs.WriteOptions{Append: true})
		return err
	})
	must(t, other.Node.Commits.Sync(ctx))
	create(t, n, "later")
	must(t, n.Node.Commits.Sync(ctx))
	for i, got := 0, make([]byte, block); i < blocks; i++ {
		if _, _, err := other.Read(ctx, victim, got, uint64(i*block), filedata.ReadOptions{}); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("block %d of another file was overwritten (%v)", i, err)
		}
	}
	finish(t, c)
}
