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
	// inDoubt is set if an extent may have been replaced by one that was lost.
	inDoubt bool
	// exposed is set if a lost node's writes may yet reach an extent.
	exposed bool
}

func blocksTo(size uint64) uint64 { return (size + blockdev.BlockSize - 1) / blockdev.BlockSize }

func (c *inodeCheck) addExtent(k format.Key, value []byte) error {
	t := &c.now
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
	if c.neverJoined(e.ExposedTo) {
		sound := e
		sound.ExposedTo = 0
		c.fault(stageCounts, atInode(t.ino, "an extent is exposed to node %d, which never joined", e.ExposedTo), "drop that note",
			func() { c.put(k, sound.Encode()) })
	}
	t.exposed = t.exposed || e.State != format.Offline && c.exposes(t.Intent, e)
	if e.State == format.Offline {
		t.offline += e.Count
		t.need(e)
	} else {
		t.online += e.Count
		c.space.add(format.Data, holding{e.Blocks(), ownerFile, uint64(t.ino), k.A})
	}
	if e.State != format.Unwritten {
		t.dataEnd = e.End()
	}
	size := blocksTo(t.Size)
	t.covered += min(e.End(), size) - min(e.Start, size)
	t.last, t.inDoubt = e, t.inDoubt || c.doubtful(k)
	return nil
}

// overlap takes two extents that share blocks of a file; a ends first.
func (c *inodeCheck) overlap(ino format.Ino, a, b format.Extent) {
	start := max(a.Start, b.Start)
	p := atInode(ino, "two extents overlap at byte %d", start*blockdev.BlockSize)
	c.fault(stageExtents, p, "keep one, and "+actionSeal, func() {
		loser := b
		if c.doubtful(a.Key(ino)) {
			loser = a
		}
		c.punch(loser.Key(ino), start, a.End())
		c.seal(ino)
	})
}

func (c *inodeCheck) checkContents(t *tally) {
	ino, online, offline := t.ino, t.online, t.offline
	if end := t.dataEnd; end > blocksTo(t.Size) && t.Flags&format.FlagTruncating == 0 {
		p := atInode(ino, "an extent lies past the size of %d bytes", t.Size)
		c.fault(stageContents, p, "raise the size to cover it, and move the file to lost+found", func() {
			c.update(ino, func(in *format.Inode) { in.Size = min(end*blockdev.BlockSize, format.MaxFileSize) })
			c.quarantine(ino)
		})
	}
	if c.plan.rebuilt[ino] {
		c.propose(stageContents, atInode(ino, "its true size is not known"), "move the file to lost+found", func() { c.quarantine(ino) })
	}
	if online != t.OnlineBlocks || offline != t.OfflineBlocks {
		c.miscounted(t)
	}
	c.checkIntent(t)
	if t.links > 0 && (t.inDoubt || c.doubtful(inodeKey(ino))) && !c.has(c.sealKey(ino)) {
		c.fault(stageSuspects, atInode(ino, "its last changes may have been lost, so its contents may be old, or not its own"), actionSeal, func() { c.seal(ino) })
	}
}

// miscounted tells a wrong count from lost extents, which would read as zeros.
func (c *inodeCheck) miscounted(t *tally) {
	ino, online, offline := t.ino, t.online, t.offline
	p := atInode(ino, "it counts %d online and %d offline blocks, but its extents have %d and %d", t.OnlineBlocks, t.OfflineBlocks, online, offline)
	recount := func(in *format.Inode) { in.OnlineBlocks, in.OfflineBlocks = online, offline }
	first := ino.Key(format.TypeExtent, 0, 0)
	fewer := online+offline < t.OnlineBlocks+t.OfflineBlocks || c.touchesLoss(first, first.EndOfType())
	if !fewer || t.covered >= blocksTo(t.Size) || t.Nlink == 0 {
		c.faultInode(stageContents, p, "correct the counts", recount)
		return
	}
	p.Fault += "; a part of its contents is missing"
	stored, known := t.storedLength()
	known = known && !c.doubtful(inodeKey(ino))
	if last, ok := t.whole[t.SourceVersion()]; ok && known && (last.End == stored || t.IsCut() && last.End > stored) {
		c.fault(stageContents, p, "mark that part as offline, to be staged from repo "+last.Repo, func() {
			c.update(ino, recount)
			c.fillFromCopy(ino, last, stored)
		})
		return
	}
	if t.ReliesOnOutside() && known {
		c.fault(stageContents, p, "mark that part as offline, to be staged by the outside agent", func() {
			c.update(ino, recount)
			c.fillFromOutside(ino, stored)
		})
		return
	}
	c.fault(stageContents, p.lost(), "move the file to lost+found, where that part reads as zeros", func() {
		c.update(ino, recount)
		c.quarantine(ino)
	})
}

func (c *checker) extent(k format.Key) (format.Extent, bool) {
	value, ok := c.get(k)
	e, err := format.ParseExtent(k, value)
	return e, ok && err == nil
}

// cutExtent takes device blocks from a file's extent. The counts are left
// wrong, so that a later round finds that contents are missing.
func (c *checker) cutExtent(k format.Key, blocks blockdev.Extent) {
	e, ok := c.extent(k)
	if from, to := max(blocks.Start, e.At), min(blocks.End(), e.Blocks().End()); ok && from < to {
		c.punch(k, e.Start+uint64(from-e.At), e.Start+uint64(to-e.At))
	}
}

// punch takes a range of a file out of one extent.
func (c *checker) punch(k format.Key, from, to uint64) {
	e, ok := c.extent(k)
	if from, to = max(from, e.Start), min(to, e.End()); !ok || from >= to {
		return
	}
	c.drop(k)
	head, tail := e, e
	head.Count = from - e.Start
	tail.Start, tail.Count = to, e.End()-to
	if e.State != format.Offline {
		tail.At += blockdev.BlockNo(to - e.Start)
	}
	for _, part := range []format.Extent{head, tail} {
		if key := part.Key(format.Ino(k.ID)); part.Count > 0 && !c.has(key) {
			c.put(key, part.Encode())
		}
	}
}
