package agent

import (
	"fmt"
	"hash/crc32"
	"maps"
	"slices"
	"strings"

	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/volume/format"
)

// outline describes every name, and reads no contents. It leaves out lost+found, where
// deleted files come back once a disk that was rolled back has cast doubt on the catalogue.
func (h *history) outline() map[string]string {
	names := map[string]string{}
	h.walk(format.RootIno, "", func(name string, _ inode.Place, a *inode.Attr) {
		if strings.HasPrefix(name, "lost+found") {
			return
		}
		target, _ := h.Readlink(h.ctx, a.Ino)
		names[name] = fmt.Sprintf("%d %o %d %d %q", a.Ino, a.Mode, a.Size, a.Mtime.UnixNano(), target)
	})
	return names
}

// expectModel compares the volume with an outline, and reads every file.
func (h *history) expectModel(want map[string]string) {
	h.Helper()
	if got := h.outline(); !maps.Equal(got, want) {
		h.Fatalf("the recovered volume has\n%v\nwant\n%v", got, want)
	}
	for name, f := range h.files {
		if err := h.compare(f.ino, 0, f.data); err != nil {
			h.Fatalf("%s, with the sum %x: %v", name, crc32.ChecksumIEEE(f.data), err)
		}
	}
}

func (h *history) tryRecover(o recovery.Options) (*faulty.Disk, recovery.Summary, error) {
	disk := h.newDisk(0)
	c := h.joinNode(disk, nil)
	o.Config = []byte(h.config)
	o.Problem = func(err error) { h.note("  problem: %v", err) }
	o.Finding = func(f recovery.Finding) error {
		h.note("  finding: %v", f)
		// The model has nothing in lost+found, so dropLostFiles leaves there what damage has destroyed.
		if o.Drill && !strings.HasPrefix(f.Path, "lost+found/") {
			return fmt.Errorf("a file differs: %v", f)
		}
		return nil
	}
	options := o
	options.Open = h.rig.open
	r, err := recovery.Run(h.ctx, c, options)
	h.note("recover, drill %v, partial %v: %+v, %v", o.Drill, o.Partial, r, err)
	h.must(c.Close(h.ctx))
	return disk, r, err
}

func (h *history) owners() (owners []repo.Identity) {
	cfg, err := config.Parse([]byte(h.rig.sections(true)))
	h.must(err)
	for _, r := range cfg.Repos {
		owner, err := backend.Owner(h.ctx, r)
		h.must(err)
		owners = append(owners, owner)
	}
	return owners
}

// recoverThroughFaults loses the device, and recovers while faults are at work. Whatever
// comes of that, and of an agent on the new volume, the whole tree can be had afterwards.
func (h *history) recoverThroughFaults() {
	h.settle()
	want := h.outline()
	h.leaveChecked()

	owners, partial := h.owners(), h.rng.IntN(2) == 0
	steady := h.rng.IntN(3) > 0
	if steady {
		h.changeFaults()
		steady = h.rig.faultOf(bucketRepo) != flaky
	} else {
		h.rig.after(1+h.rng.IntN(15), h.planFaults())
	}
	disk, r, err := h.tryRecover(recovery.Options{Partial: partial})
	h.rig.after(0, nil)
	switch {
	case err != nil && steady && !partial && !slices.Equal(h.owners(), owners):
		h.Fatal("a recovery that was refused has taken ownership:", err)
	case err != nil:
		h.met.add("recovery refused", 1)
	case partial:
		h.met.add("partial recovery", int(min(r.Problems, 1)))
		h.join(disk)
		h.checkRecovered()
		h.leave()
	default:
		// It was not told to do without anything.
		h.join(disk)
		h.checkRecovered()
		h.rig.clearFaults()
		h.restart()
		h.expectModel(want)
		h.leave()
	}
	h.rig.clearFaults()
	if err != nil || partial {
		h.rig.expireIntents()
		disk, _, err = h.tryRecover(recovery.Options{})
		h.must(err)
	}
	h.join(disk)
	h.expectModel(want)
	h.compareIndexes()
	h.seen = h.oracle.look(true)
}

// checkRecovered does what an agent would do to a new volume within some weeks, with the faults and then without.
func (h *history) checkRecovered() {
	for range 2 {
		h.archiveDue()
		h.maintainBackup()
		h.runUpkeep()
		h.runUpkeep()
		h.rig.clearFaults()
	}
}

func (h *history) drill() {
	h.settle()
	want := h.outline()
	h.leaveChecked()
	disk, _, err := h.tryRecover(recovery.Options{Drill: true})
	h.must(err)
	h.join(disk)
	h.expectModel(want)
}
