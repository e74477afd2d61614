package check

import (
	"bytes"
	"hash/maphash"
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A crossCheck verifies the items that others imply: an entry implies a name
// and a back reference; an inode, its index entries and its orphan item; the
// deletion of a directory, a grave; a part of a copy, its object's reference; a
// task, its place in the schedule. Items that do not decode are left to inodeCheck.
type crossCheck struct {
	*checker
	ledger ledger
	catalog
	// The last inode seen, and its type.
	ino  format.Ino
	kind format.FileType
	// graves holds those under audit whose deletion has not yet been seen.
	graves map[format.Ino]bool
}

func (c *checker) newCrossCheck() *crossCheck {
	return &crossCheck{
		checker: c, ledger: newLedger(c.version), graves: map[format.Ino]bool{},
		catalog: catalog{recorded: map[string]format.RepoUse{}, counted: map[string]format.RepoUse{}},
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
		if c.ledger.have(k, digest{}) {
			c.auditOrphan(k)
		}
	case format.ZoneGrave:
		if c.ledger.have(k, digest{maphash.Bytes(c.ledger.seed, value)}) && len(c.graves) < maxFixes {
			c.graves[format.Ino(k.ID)] = true
		}
	case format.ZoneDeleted:
		d, err := format.ParseDeletion(value)
		if err == nil && d.Type == format.Directory && c.ledger.want(format.GraveKey(format.Ino(k.A)), digest{maphash.Bytes(c.ledger.seed, value)}) {
			c.auditDeletion(k, bytes.Clone(value))
		}
	case format.ZoneCool:
		c.visitArrival(k)
	case format.ZoneTrait:
		c.visitTrait(k)
	case format.ZoneTrash:
		c.visitTrashIndex(k)
	case format.ZoneMeta, format.ZoneData:
		if s, err := parseIndexEntry(k, value); err == nil && c.ledger.have(k, c.summaryDigest(s)) {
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
		if in, err := format.ParseInode(value); err == nil && k == inodeKey(ino) {
			c.kind = in.Type()
			c.visitInode(ino, &in)
			c.wantArrival(ino, &in)
			c.wantTraits(ino, &in)
		}
	case format.TypeBackref:
		if c.ledger.have(k, digest{uint64(c.kind)}) {
			c.auditBackref(k)
		}
	case format.TypeName:
		if e, err := format.ParseName(value); err == nil && c.ledger.have(k, nameDigest(e)) {
			c.auditName(k, e)
		}
	case format.TypeEntry:
		if e, err := parseEntry(k, value); err == nil {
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
		if k.ID == 0 || !c.ledger.want(k, c.summaryDigest(want)) {
			continue
		}
		value, _ := c.get(k)
		if got, err := parseIndexEntry(k, value); err != nil || got != want {
			c.fault(stageIndexes, atInode(ino, "its entry in %s is missing or wrong", zoneNames[k.Zone]), "index it again", func() { c.reindex(ino) })
		}
	}
	if k := format.OrphanKey(ino); isOrphan(in) && c.ledger.want(k, digest{}) && !c.has(k) {
		c.fault(stageIndexes, atInode(ino, "it has blocks or items left to free, but is not listed as an orphan"), "list it", func() { c.put(k, nil) })
	}
}

func (c *crossCheck) auditIndexEntry(k format.Key) {
	ino := format.Ino(k.A)
	in, ok := c.inode(ino)
	seq := in.MetaSeq
	if k.Zone == format.ZoneData {
		seq = in.DataSeq
	}
	if !ok || seq == 0 || seq != format.Seq(k.ID) {
		c.fault(stageIndexes, atInode(ino, "%s has a stray entry for it, at %d", zoneNames[k.Zone], k.ID), "drop the entry", func() {
			c.drop(k)
			c.reindex(ino) // the entry may be all that is left of a change
		})
	}
}

func (c *crossCheck) auditOrphan(k format.Key) {
	if in, ok := c.inode(format.Ino(k.ID)); !ok || !isOrphan(&in) {
		c.fault(stageIndexes, atInode(format.Ino(k.ID), "it is listed as an orphan, but is not one"), "take it off the list", func() { c.drop(k) })
	}
}

func (c *crossCheck) auditDeletion(k format.Key, record []byte) {
	ino := format.Ino(k.A)
	if waiting, seen := c.graves[ino]; seen && !waiting {
		c.fault(stageIndexes, atInode(ino, "the directory has two records of its deletion"), "drop the second", func() { c.drop(k) })
		return
	}
	if len(c.graves) < maxFixes || c.graves[ino] {
		c.graves[ino] = false
	}
	if grave, _ := c.get(format.GraveKey(ino)); !bytes.Equal(grave, record) {
		c.fault(stageIndexes, atInode(ino, "the deleted directory's grave is missing or wrong"), "write it again",
			func() { c.put(format.GraveKey(ino), record) })
	}
}

func (c *crossCheck) finish() {
	for _, ino := range slices.Sorted(maps.Keys(c.graves)) {
		if c.graves[ino] {
			c.fault(stageIndexes, atInode(ino, "it has a grave, but no record of its deletion"), "drop the grave", func() { c.drop(format.GraveKey(ino)) })
		}
	}
}
