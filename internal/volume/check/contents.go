package check

import (
	"bytes"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/check/draft"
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
	if c.draft.NeverJoined(e.ExposedTo) {
		sound := e
		sound.ExposedTo, sound.Checksums = 0, bytes.Clone(e.Checksums)
		c.findings.fault(stageCounts, atInode(t.ino, "an extent is exposed to node %d, which never joined", e.ExposedTo), "drop that note",
			func() { c.draft.Put(k, sound.Encode()) })
	}
	t.exposed = t.exposed || e.State != format.Offline && c.draft.Exposes(t.Intent, e)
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
	size := draft.BlocksTo(t.Size)
	t.covered += min(e.End(), size) - min(e.Start, size)
	c.addChecksums(k, e)
	t.last, t.suspect = e, t.suspect || c.losses.Suspect(k)
	return nil
}

// overlap takes two extents that share blocks of a file; a ends first.
func (c *inodeCheck) overlap(ino format.Ino, a, b format.Extent) {
	start := max(a.Start, b.Start)
	p := atInode(ino, "two extents overlap at byte %d", start*blockdev.BlockSize)
	c.findings.fault(stageExtents, p, "keep one, and "+actionRestrict, func() {
		loser := b
		if c.losses.Suspect(a.Key(ino)) {
			loser = a
		}
		c.fixer.PunchHole(loser.Key(ino), start, a.End())
		c.fixer.RestrictToRoot(ino)
	})
}

func (c *inodeCheck) checkContents(t *inodeTotals) {
	ino, online, offline := t.ino, t.online, t.offline
	if end := t.dataEnd; end > draft.BlocksTo(t.Size) && t.Flags&format.FlagTruncating == 0 {
		p := atInode(ino, "an extent lies past the size of %d bytes", t.Size)
		c.findings.fault(stageContents, p, "raise the size to cover it, and move the file to lost+found", func() {
			c.fixer.Update(ino, func(in *format.Inode) { in.Size = min(end*blockdev.BlockSize, format.MaxFileSize) })
			c.fixer.DropChecksums(ino) // that of the last block is for another size
			c.fixer.Quarantine(ino)
		})
	}
	if c.fixer.WasRebuilt(ino) {
		c.findings.propose(stageContents, atInode(ino, "its true size is not known"), "move the file to lost+found", func() {
			c.fixer.DropChecksums(ino) // as above
			c.fixer.Quarantine(ino)
		})
	}
	if online != t.OnlineBlocks || offline != t.OfflineBlocks {
		c.miscounted(t)
	}
	c.checkIntent(t)
	if t.links > 0 && (t.suspect || c.losses.Suspect(draft.InodeKey(ino))) && !c.draft.Has(c.fixer.SuspectKey(ino)) {
		c.findings.fault(stageSuspects, atInode(ino, "its last changes may have been lost, so its contents may be old, or not its own"), actionRestrict, func() {
			c.fixer.DropChecksums(ino) // they may be older than the blocks, which root must be able to look at
			c.fixer.RestrictToRoot(ino)
		})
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
	fewer := online+offline < t.OnlineBlocks+t.OfflineBlocks || c.losses.Overlaps(first, first.EndOfType())
	if !fewer || t.covered >= draft.BlocksTo(t.Size) || t.Nlink == 0 {
		c.faultInode(stageContents, p, "correct the counts", recount)
		return
	}
	p.Fault += "; a part of its contents is missing"
	stored, known := t.storedLength()
	known = known && !c.losses.Suspect(draft.InodeKey(ino))
	if last, ok := t.whole[t.SourceVersion()]; ok && known && (last.End == stored || t.HasTruncation() && last.End > stored) {
		c.findings.fault(stageContents, p, "mark that part as offline, to be staged from repo "+last.Repo, func() {
			c.fixer.Update(ino, recount)
			c.fixer.FillFromCopy(ino, last, stored)
		})
		return
	}
	if t.ReliesOnOutside() && known {
		c.findings.fault(stageContents, p, "mark that part as offline, to be staged by the outside agent", func() {
			c.fixer.Update(ino, recount)
			c.fixer.FillFromOutside(ino, stored)
		})
		return
	}
	c.findings.fault(stageContents, p.lost(), "move the file to lost+found, where that part reads as zeros", func() {
		c.fixer.Update(ino, recount)
		c.fixer.Quarantine(ino)
	})
}
