package check

import (
	"maps"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// copies is what the parts and the offline extents of one file add up to.
type copies struct {
	// part is the last one that followed on from the start of its copy.
	part   format.Part
	newest format.DataVersion
	// whole has the last part of a whole copy of each version.
	whole map[format.DataVersion]format.Part
	// needed has, for each version that an offline extent names, the end of the last such extent.
	needed map[format.DataVersion]uint64
}

func (t *copies) need(e format.Extent) {
	if t.needed == nil {
		t.needed = map[format.DataVersion]uint64{}
	}
	t.needed[e.Copy] = e.End()
}

// addPart takes the parts of any inode: they outlive it, and then go first to last.
func (c *inodeCheck) addPart(k format.Key, value []byte) error {
	t := &c.now
	p, err := format.ParsePart(k, value)
	if err != nil {
		return err
	}
	t.newest = p.Version
	follows := p.Version == t.part.Version && p.Slot == t.part.Slot && p.Start == t.part.End && !t.part.Last
	if p.Start != 0 && !follows {
		// A superseded copy may be half retired.
		if _, needed := t.needed[p.Version]; t.exists && (needed || p.Version >= t.DataVersion || p.Version == t.ArchivedVersion) {
			c.fault(stageCopies, atInode(t.ino, "its copy of version %d in repo %s has a gap before byte %d", p.Version, p.Repo, p.Start).lost(),
				"forget the parts after the gap", func() { c.drop(k) })
		}
		return nil
	}
	t.part = p
	if p.Last {
		if t.whole == nil {
			t.whole = map[format.DataVersion]format.Part{}
		}
		t.whole[p.Version] = p
	}
	return nil
}

func (c *inodeCheck) checkCopies(t *tally) {
	ino, newest := t.ino, t.newest
	for _, v := range slices.Sorted(maps.Keys(t.needed)) {
		// An extent may still name the base of a cut that an outside agent's copy has ended.
		if v != 0 && (v == t.OutsideVersion || v < t.OutsideVersion && t.OutsideVersion >= t.SourceVersion()) {
			continue
		}
		if last, ok := t.whole[v]; !ok || blocksTo(last.End) < t.needed[v] {
			c.fault(stageExtents, atInode(ino, "it has offline extents, but no whole copy of version %d that holds them", v).lost(),
				"drop those extents", func() { c.dropOffline(ino, v) })
		}
	}
	if t.OfflineBlocks > 0 && t.ReliesOnOutside() {
		c.summary.Outside++
	}
	if _, ok := t.whole[t.ArchivedVersion]; !ok && t.ArchivedVersion != 0 {
		c.faultInode(stageCounts, atInode(ino, "version %d is marked as archived, but has no whole copy", t.ArchivedVersion),
			"have the agent archive it again", func(in *format.Inode) { in.ArchivedVersion = 0 })
	}
	if version := t.DataVersion; newest > version {
		p := atInode(ino, "it has a copy of version %d, but is only at version %d", newest, version)
		if _, needed := t.needed[newest]; t.offline > 0 && !needed {
			c.fault(stageCopies, p.lost(), "forget that copy", func() {
				c.scanParts(ino, newest, func(p format.Part) { c.drop(p.Key(ino)) })
			})
		} else {
			version = t.safeVersion()
			c.faultInode(stageCopies, p, "raise its version", func(in *format.Inode) { in.DataVersion = version })
		}
	}
}

// safeVersion returns the version that offline extents are staged from, or if there are none, one that no copy has.
func (t *copies) safeVersion() format.DataVersion {
	if len(t.needed) > 0 {
		return slices.Max(slices.Collect(maps.Keys(t.needed)))
	}
	return t.newest + 1
}

func (c *checker) scanParts(ino format.Ino, v format.DataVersion, fn func(format.Part)) {
	c.scan(format.PartKey(ino, v, 0, 0), func(k format.Key, value []byte) bool {
		if p, err := format.ParsePart(k, value); err == nil && p.Version == v {
			fn(p)
		}
		return k.A == uint64(v)
	})
}

// dropOffline leaves the counts wrong, so that a later round finds that contents are missing.
func (c *checker) dropOffline(ino format.Ino, v format.DataVersion) {
	c.scan(ino.Key(format.TypeExtent, 0, 0), func(k format.Key, value []byte) bool {
		if e, err := format.ParseExtent(k, value); err == nil && e.State == format.Offline && e.Copy == v {
			c.drop(k)
		}
		return true
	})
}

// fillFromCopy makes offline all that a whole copy holds before an offset, and the file has no extent for.
func (c *checker) fillFromCopy(ino format.Ino, last format.Part, end uint64) {
	var added uint64
	c.scanParts(ino, last.Version, func(p format.Part) {
		for _, r := range p.Runs {
			if p.Slot == last.Slot && r.Offset < end {
				added += c.fillHoles(ino, r.Offset/blockdev.BlockSize, blocksTo(min(r.End(), end)), p.Version)
			}
		}
	})
	c.update(ino, func(in *format.Inode) { in.OfflineBlocks += added })
}

// fillFromOutside makes offline all before an offset that a file has no extent for. An outside agent gives zeros for holes.
func (c *checker) fillFromOutside(ino format.Ino, end uint64) {
	c.update(ino, func(in *format.Inode) {
		in.OfflineBlocks += c.fillHoles(ino, 0, blocksTo(end), in.OutsideVersion)
	})
}

func (c *checker) fillHoles(ino format.Ino, at, end uint64, v format.DataVersion) (added uint64) {
	fillTo := func(to uint64) {
		if at < to {
			e := format.Extent{Start: at, Count: to - at, State: format.Offline, Copy: v}
			c.put(e.Key(ino), e.Encode())
			added += e.Count
		}
	}
	c.scan(ino.Key(format.TypeExtent, at, 0), func(k format.Key, value []byte) bool {
		if e, err := format.ParseExtent(k, value); err == nil {
			fillTo(min(e.Start, end))
			at = e.End()
		}
		return at < end
	})
	fillTo(end)
	return added
}
