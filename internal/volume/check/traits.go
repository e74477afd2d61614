package check

import (
	"hash/maphash"

	"github.com/scout-archive/scout/internal/volume/format"
)

// parseIndexEntry decodes an item of ZoneMeta, or of ZoneData, which has only the type.
func parseIndexEntry(k format.Key, value []byte) (s format.Summary, err error) {
	if k.Zone == format.ZoneMeta {
		return format.ParseSummary(value)
	}
	s.Type, err = format.ParseIndexEntry(value)
	return s, err
}

func (c *crossCheck) summaryDigest(s format.Summary) digest {
	return digest{maphash.Comparable(c.sums.seed, s)}
}

func (c *crossCheck) wantTraits(ino format.Ino, in *format.Inode) {
	traits := in.Traits()
	for k := range traits.KeysNotIn(&format.Traits{}, ino) {
		if c.sums.want(k, digest{}) && !c.draft.Has(k) {
			c.findings.fault(stageTraits, atInode(ino, "it is missing from the index of traits, so find could miss it"), "index it", func() { c.draft.Put(k, nil) })
		}
	}
}

func (c *crossCheck) visitTrait(k format.Key) {
	trait, ino := format.Trait(k.ID), format.Ino(k.B)
	if !trait.Valid() || k.Type != 0 || !c.sums.have(k, digest{}) {
		return
	}
	in, ok := c.draft.Inode(ino)
	if ok && c.restoreRetention(k, &in) {
		return
	}
	if traits := in.Traits(); !ok || !traits.Has(trait, k.A) {
		c.findings.fault(stageTraits, atInode(ino, "the index of traits has a stray entry for it"), "drop the entry", func() { c.draft.Drop(k) })
	}
}
