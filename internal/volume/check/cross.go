package check

import (
	"bytes"
	"hash/maphash"
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A crossCheck verifies the items that other items imply:
//   - A directory entry implies a name item and a back reference.
//   - An inode implies its index entries and its orphan item.
//   - The deletion of a directory implies its item in ZoneDeletedDir.
//   - A part of a copy implies its object's reference.
//   - A task implies its place in the schedule.
//
// Items that do not decode are left to inodeCheck.
type crossCheck struct {
	draft    *draft.Draft
	findings *findings
	fixer    *draft.Fixer

	sums impliedSums
	catalog
	// The last inode seen, and its type.
	ino  format.Ino
	kind format.FileType
	// deletedDirs has the directories of ZoneDeletedDir that are under audit. The
	// value is true until the matching record of deletion has been seen.
	deletedDirs map[format.Ino]bool
}

func newCrossCheck(d *draft.Draft, found *findings, fix *draft.Fixer) *crossCheck {
	return &crossCheck{
		draft: d, findings: found, fixer: fix, sums: newImpliedSums(d.Version), deletedDirs: map[format.Ino]bool{},
		catalog: catalog{recorded: map[string]format.RepoUsage{}, counted: map[string]format.RepoUsage{}, keys: newKeyCheck()},
	}
}

func (c *crossCheck) visit(k format.Key, value []byte) {
	switch k.Zone {
	case format.ZoneVolume:
		c.visitVolumeItem(k, value)
	case format.ZoneObject:
		c.visitObjectItem(k, value)
	case format.ZoneInode:
		c.visitInodeItem(k, value)
	case format.ZoneOrphan:
		if c.sums.have(k, digest{}) {
			c.auditOrphan(k)
		}
	case format.ZoneDeletedDir:
		if c.sums.have(k, digest{maphash.Bytes(c.sums.seed, value)}) && len(c.deletedDirs) < maxFixes {
			c.deletedDirs[format.Ino(k.ID)] = true
		}
	case format.ZoneDeleted:
		d, err := format.ParseDeletion(value)
		if err == nil && d.Type == format.Directory && c.sums.want(format.DeletedDirKey(format.Ino(k.A)), digest{maphash.Bytes(c.sums.seed, value)}) {
			c.auditDeletion(k, bytes.Clone(value))
		}
	case format.ZoneReleaseOrder:
		c.visitReleasable(k)
	case format.ZoneTrait:
		c.visitTrait(k)
	case format.ZoneTrash:
		c.visitTrashIndex(k)
	case format.ZoneMeta, format.ZoneData:
		if s, err := parseIndexEntry(k, value); err == nil && c.sums.have(k, c.summaryDigest(s)) {
			c.auditIndexEntry(k)
		}
	}
}

func (c *crossCheck) visitInodeItem(k format.Key, value []byte) {
	ino := format.Ino(k.ID)
	if ino != c.ino {
		c.ino, c.kind = ino, 0
	}
	switch k.Type {
	case format.TypeInode:
		if in, err := format.ParseInode(value); err == nil && k == draft.InodeKey(ino) {
			c.kind = in.Type()
			c.visitInode(ino, &in)
			c.wantReleasable(ino, &in)
			c.wantTraits(ino, &in)
		}
	case format.TypeBackref:
		if c.sums.have(k, digest{uint64(c.kind)}) {
			c.auditBackref(k)
		}
	case format.TypeName:
		if e, err := format.ParseName(value); err == nil && c.sums.have(k, nameDigest(e)) {
			c.auditName(k, e)
		}
	case format.TypeEntry:
		if e, err := draft.ParseEntry(k, value); err == nil {
			c.visitEntry(ino, e)
		}
	case format.TypeTrash:
		c.visitTrash(k, value)
	case format.TypeCopy:
		if p, err := format.ParsePart(k, value); err == nil {
			c.visitPart(ino, p)
		}
	}
}

func isOrphan(in *format.Inode) bool { return in.Nlink == 0 || in.Flags&format.FlagTruncating != 0 }

func (c *crossCheck) visitInode(ino format.Ino, in *format.Inode) {
	for _, k := range [...]format.Key{format.IndexKey(format.ZoneMeta, in.MetaSeq, ino), format.IndexKey(format.ZoneData, in.DataSeq, ino)} {
		want := in.Summary(ino)
		if k.Zone == format.ZoneData {
			want = format.Summary{Type: want.Type}
		}
		if k.ID == 0 || !c.sums.want(k, c.summaryDigest(want)) {
			continue
		}
		value, _ := c.draft.Get(k)
		if got, err := parseIndexEntry(k, value); err != nil || got != want {
			c.findings.fault(stageIndexes, atInode(ino, "its entry in %s is missing or wrong", zoneNames[k.Zone]), "index it again", func() { c.fixer.Reindex(ino) })
		}
	}
	if k := format.OrphanKey(ino); isOrphan(in) && c.sums.want(k, digest{}) && !c.draft.Has(k) {
		c.findings.fault(stageIndexes, atInode(ino, "it has blocks or items left to free, but is not listed as an orphan"), "list it", func() { c.draft.Put(k, nil) })
	}
}

func (c *crossCheck) auditIndexEntry(k format.Key) {
	ino := format.Ino(k.A)
	in, ok := c.draft.Inode(ino)
	seq := in.MetaSeq
	if k.Zone == format.ZoneData {
		seq = in.DataSeq
	}
	if !ok || seq == 0 || seq != format.Seq(k.ID) {
		c.findings.fault(stageIndexes, atInode(ino, "%s has a stray entry for it, at %d", zoneNames[k.Zone], k.ID), "drop the entry", func() {
			c.draft.Drop(k)
			c.fixer.Reindex(ino) // the entry may be all that is left of a change
		})
	}
}

func (c *crossCheck) auditOrphan(k format.Key) {
	if in, ok := c.draft.Inode(format.Ino(k.ID)); !ok || !isOrphan(&in) {
		c.findings.fault(stageIndexes, atInode(format.Ino(k.ID), "it is listed as an orphan, but is not one"), "take it off the list", func() { c.draft.Drop(k) })
	}
}

func (c *crossCheck) auditDeletion(k format.Key, record []byte) {
	ino := format.Ino(k.A)
	if waiting, seen := c.deletedDirs[ino]; seen && !waiting {
		c.findings.fault(stageIndexes, atInode(ino, "the directory has two records of its deletion"), "drop the second", func() { c.draft.Drop(k) })
		return
	}
	if len(c.deletedDirs) < maxFixes || c.deletedDirs[ino] {
		c.deletedDirs[ino] = false
	}
	if stored, _ := c.draft.Get(format.DeletedDirKey(ino)); !bytes.Equal(stored, record) {
		c.findings.fault(stageIndexes, atInode(ino, "the deleted directory's grave is missing or wrong"), "write it again",
			func() { c.draft.Put(format.DeletedDirKey(ino), record) })
	}
}

func (c *crossCheck) finish() {
	for _, ino := range slices.Sorted(maps.Keys(c.deletedDirs)) {
		if c.deletedDirs[ino] {
			c.findings.fault(stageIndexes, atInode(ino, "it has a grave, but no record of its deletion"), "drop the grave", func() { c.draft.Drop(format.DeletedDirKey(ino)) })
		}
	}
}
