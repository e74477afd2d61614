package check

import (
	"maps"
	"slices"

	filesum "github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// copies is what the parts and the offline extents of one file add up to.
type copies struct {
	// part is the last one that followed on from the start of its copy.
	part   format.Part
	newest format.DataVersion
	// sums is all that the newest version has so far.
	sums filesum.Sums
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

// addPart records one part of an archive copy. The inode need not exist, because parts
// outlive it. They are then dropped from first to last, so a gap is a problem only in
// a copy that the file still relies on.
func (c *inodeCheck) addPart(k format.Key, value []byte) error {
	t := &c.current
	p, err := format.ParsePart(k, value)
	if err != nil {
		return err
	}
	c.checkSums(k, p)
	t.newest = p.Version
	follows := p.Version == t.part.Version && p.Slot == t.part.Slot && p.Start == t.part.End && !t.part.Last
	if p.Start != 0 && !follows {
		// A superseded copy may be half retired.
		if _, needed := t.needed[p.Version]; t.exists && (needed || p.Version >= t.DataVersion || p.Version == t.ArchivedVersion) {
			c.findings.fault(stageCopies, atInode(t.ino, "its copy of version %d in repo %s has a gap before byte %d", p.Version, p.Repo, p.Start).lost(),
				"forget the parts after the gap", func() { c.draft.Drop(k) })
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

func (c *inodeCheck) checkCopies(t *inodeTotals) {
	ino, newest := t.ino, t.newest
	for _, v := range slices.Sorted(maps.Keys(t.needed)) {
		// An extent may still name the base of a truncation that an outside agent's copy has ended.
		if v != 0 && (v == t.OutsideVersion || v < t.OutsideVersion && t.OutsideVersion >= t.SourceVersion()) {
			continue
		}
		if last, ok := t.whole[v]; !ok || draft.BlocksTo(last.End) < t.needed[v] {
			c.findings.fault(stageExtents, atInode(ino, "it has offline extents, but no whole copy of version %d that holds them", v).lost(),
				"drop those extents", func() { c.fixer.DropOffline(ino, v) })
		}
	}
	if t.OfflineBlocks > 0 && t.ReliesOnOutside() {
		c.findings.summary.Outside++
	}
	if _, ok := t.whole[t.ArchivedVersion]; !ok && t.ArchivedVersion != 0 {
		c.faultInode(stageCounts, atInode(ino, "version %d is marked as archived, but has no whole copy", t.ArchivedVersion),
			"have the agent archive it again", func(in *format.Inode) { in.ArchivedVersion = 0 })
	}
	if version := t.DataVersion; newest > version {
		p := atInode(ino, "it has a copy of version %d, but is only at version %d", newest, version)
		if _, needed := t.needed[newest]; t.offline > 0 && !needed {
			c.findings.fault(stageCopies, p.lost(), "forget that copy", func() {
				c.draft.ScanParts(ino, newest, func(p format.Part) { c.draft.Drop(p.Key(ino)) })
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
