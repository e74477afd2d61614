package check

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// contents is what the extents of one file add up to.
type contents struct {
	online, offline uint64
	// covered counts the blocks within the size that have an extent.
	covered uint64
	// last is the previous extent, and dataEnd the end of the last that is not Unwritten.
	last    format.Extent
	dataEnd uint64
	// suspect is set if an extent may have been replaced by one that was lost.
	suspect bool
	// exposed is set if a lost node's writes may yet reach an extent.
	exposed bool
}

func blocksTo(size uint64) uint64 { return (size + blockdev.BlockSize - 1) / blockdev.BlockSize }

func (c *inodeCheck) addExtent(k format.Key, value []byte) error {
	t := &c.current
	e, err := format.ParseExtent(k, value)
	if err == nil {
		err = t.imply(format.Regular)
	}
	if err != nil {
		return err
	}
	if e.Start < t.last.End() {
		c.overlap(t.ino, t.last, e)
	}
	if c.draft.neverJoined(e.ExposedTo) {
		sound := e
		sound.ExposedTo = 0
		c.findings.fault(stageCounts, atInode(t.ino, "an extent is exposed to node %d, which never joined", e.ExposedTo), "drop that note",
			func() { c.draft.put(k, sound.Encode()) })
	}
	t.exposed = t.exposed || e.State != format.Offline && c.draft.exposes(t.Intent, e)
	if e.State == format.Offline {
		t.offline += e.Count
		t.need(e)
	} else {
		t.online += e.Count
		c.space.add(format.Data, ownedExtent{e.Blocks(), ownerFile, uint64(t.ino), k.A})
	}
	if e.State != format.Unwritten {
		t.dataEnd = e.End()
	}
	size := blocksTo(t.Size)
	t.covered += min(e.End(), size) - min(e.Start, size)
	t.last, t.suspect = e, t.suspect || c.losses.suspect(k)
	return nil
}

// overlap takes two extents that share blocks of a file; a ends first.
func (c *inodeCheck) overlap(ino format.Ino, a, b format.Extent) {
	start := max(a.Start, b.Start)
	p := atInode(ino, "two extents overlap at byte %d", start*blockdev.BlockSize)
	c.findings.fault(stageExtents, p, "keep one, and "+actionRestrict, func() {
		loser := b
		if c.losses.suspect(a.Key(ino)) {
			loser = a
		}
		c.fixer.punchHole(loser.Key(ino), start, a.End())
		c.fixer.restrictToRoot(ino)
	})
}

func (c *inodeCheck) checkContents(t *inodeTotals) {
	ino, online, offline := t.ino, t.online, t.offline
	if end := t.dataEnd; end > blocksTo(t.Size) && t.Flags&format.FlagTruncating == 0 {
		p := atInode(ino, "an extent lies past the size of %d bytes", t.Size)
		c.findings.fault(stageContents, p, "raise the size to cover it, and move the file to lost+found", func() {
			c.fixer.update(ino, func(in *format.Inode) { in.Size = min(end*blockdev.BlockSize, format.MaxFileSize) })
			c.fixer.quarantine(ino)
		})
	}
	if c.fixer.rebuilt[ino] {
		c.findings.propose(stageContents, atInode(ino, "its true size is not known"), "move the file to lost+found", func() { c.fixer.quarantine(ino) })
	}
	if online != t.OnlineBlocks || offline != t.OfflineBlocks {
		c.miscounted(t)
	}
	c.checkIntent(t)
	if t.links > 0 && (t.suspect || c.losses.suspect(inodeKey(ino))) && !c.draft.has(c.fixer.suspectKey(ino)) {
		c.findings.fault(stageSuspects, atInode(ino, "its last changes may have been lost, so its contents may be old, or not its own"), actionRestrict, func() { c.fixer.restrictToRoot(ino) })
	}
}

// miscounted reports a file whose counts of blocks differ from its extents. Either the
// counts are merely wrong, or extents have been lost. In the second case the file
// would silently read as zeros there, so that part is staged from a copy if there is
// one, and otherwise the file is moved to lost+found.
func (c *inodeCheck) miscounted(t *inodeTotals) {
	ino, online, offline := t.ino, t.online, t.offline
	p := atInode(ino, "it counts %d online and %d offline blocks, but its extents have %d and %d", t.OnlineBlocks, t.OfflineBlocks, online, offline)
	recount := func(in *format.Inode) { in.OnlineBlocks, in.OfflineBlocks = online, offline }
	first := ino.Key(format.TypeExtent, 0, 0)
	fewer := online+offline < t.OnlineBlocks+t.OfflineBlocks || c.losses.overlaps(first, first.EndOfType())
	if !fewer || t.covered >= blocksTo(t.Size) || t.Nlink == 0 {
		c.faultInode(stageContents, p, "correct the counts", recount)
		return
	}
	p.Fault += "; a part of its contents is missing"
	stored, known := t.storedLength()
	known = known && !c.losses.suspect(inodeKey(ino))
	if last, ok := t.whole[t.SourceVersion()]; ok && known && (last.End == stored || t.HasTruncation() && last.End > stored) {
		c.findings.fault(stageContents, p, "mark that part as offline, to be staged from repo "+last.Repo, func() {
			c.fixer.update(ino, recount)
			c.fixer.fillFromCopy(ino, last, stored)
		})
		return
	}
	if t.ReliesOnOutside() && known {
		c.findings.fault(stageContents, p, "mark that part as offline, to be staged by the outside agent", func() {
			c.fixer.update(ino, recount)
			c.fixer.fillFromOutside(ino, stored)
		})
		return
	}
	c.findings.fault(stageContents, p.lost(), "move the file to lost+found, where that part reads as zeros", func() {
		c.fixer.update(ino, recount)
		c.fixer.quarantine(ino)
	})
}
