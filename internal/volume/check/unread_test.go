package check_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A flakyPath fails the reads that fails picks, by their number and their blocks.
type flakyPath struct {
	blockdev.Device
	reads atomic.Int64
	fails func(read int64, e blockdev.Extent) bool
}

func (d *flakyPath) ReadAt(p []byte, at blockdev.BlockNo) error {
	if d.fails != nil && d.fails(d.reads.Add(1), blockdev.Extent{Start: at, Count: uint64(len(p) / blockdev.BlockSize)}) {
		return fmt.Errorf("read block %d: %w", at, syscall.EIO)
	}
	return d.Device.ReadAt(p, at)
}

// repairThrough repairs over a path that fails some reads, and returns how many reads there were.
func (f *fixture) repairThrough(fails func(int64, blockdev.Extent) bool) (reads int64, report string, err error) {
	path := &flakyPath{Device: f.disk.Attach()}
	v := must(volume.OnDevice(path))
	path.fails = fails
	var lines strings.Builder
	_, err = check.Run(f.Context(), v, check.Options{Repair: true, AssumeIdle: true, Report: func(p check.Problem) {
		fmt.Fprintln(&lines, p)
	}})
	return path.reads.Load(), lines.String(), err
}

func TestAnOutageIsNeverTakenForDamage(t *testing.T) {
	sound := newFixture(t, 10)
	// A real fault, which costs nothing, makes the repair go on to write.
	sound.disk.Corrupt(sound.largestSegment().Extents[0].Start)
	commit, _ := sound.currentCommit()
	term := sound.state().Commit.Term
	reads, _, err := sound.clone(t).repairThrough(func(int64, blockdev.Extent) bool { return false })
	ok(t, err)
	for _, length := range []int64{5, reads} {
		for first := int64(0); first < reads; first += 2 {
			f := sound.clone(t)
			_, report, err := f.repairThrough(func(read int64, _ blockdev.Extent) bool { return read > first && read <= first+length })
			said := fmt.Sprintf("%d reads fail after read %d: %v, after\n%s", length, first, err, report)
			for _, verdict := range []string{"[LOST]", "cannot be mended", "as unused", "cannot rebuild", "to new blocks"} {
				if strings.Contains(said, verdict) {
					t.Fatal(said)
				}
			}
			if strings.Contains(said, fmt.Sprintf("block %d: commit block is bad, and has no good copy", commit)) {
				t.Fatal(said)
			}
			if _, after := f.run(true); strings.Contains(after, "[LOST]") || f.state().Commit.Term < term {
				t.Fatalf("%s\nand then\n%s", said, after)
			}
			if first%32 == 0 {
				f.use(func(n *testvol.Node) { f.wantFiles(n, nil) })
			}
		}
	}
}

// Some devices report a bad sector as EIO. With a good copy or parity it can be rewritten all the same.
func TestOneBlockThatStaysUnreadableIsRestored(t *testing.T) {
	base := newFixture(t, 10)
	commit, claim := base.currentCommit()
	for _, at := range []blockdev.BlockNo{
		format.CopyDistance, claim, commit, base.state().Commit.Root.At, base.largestSegment().Extents[0].Start,
	} {
		f := base.clone(t)
		f.disk.Corrupt(at)
		spoilt := string(f.block(at))
		_, report, err := f.repairThrough(func(_ int64, e blockdev.Extent) bool {
			return e.Start <= at && at < e.End() && string(f.block(at)) == spoilt
		})
		if err != nil {
			t.Fatalf("block %d: %v, after\n%s", at, err, report)
		}
		f.wantClean()
	}
}
