package recovery

import (
	"cmp"
	"slices"

	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/volume/format"
)

// keepsCut reports whether a cut file comes back as it
// was, relying on its base. Otherwise it gets its newest whole contents, as any file does.
func (b *builder) keepsCut(record *format.BackupRecord, all []*contents) bool {
	if !record.HasTruncation() {
		return false
	}
	whole, _ := splitByWholeness(all)
	// An earlier recovery may have raised the file's version above that of later contents.
	own := cmp.Or(record.Truncation.Origin, record.DataVersion)
	if slices.ContainsFunc(whole, func(c *contents) bool { return c.version > own && c.version != record.DataVersion }) {
		return false
	}
	if hasVersion(whole, record.Truncation.Base) {
		return true
	}
	return record.OutsideVersion == record.Truncation.Base && !hasVersion(whole, record.DataVersion)
}

func hasVersion(all []*contents, version format.DataVersion) bool {
	return slices.ContainsFunc(all, func(c *contents) bool { return c.version == version })
}

// importCut also gives the file any whole copies of its own version. They may never
// have been confirmed, so it is left to the agent to seal them.
func (b *builder) importCut(im *backup.Import, all []*contents) error {
	whole, unfinished := splitByWholeness(all)
	if err := b.holdNewer(unfinished, im.DataVersion); err != nil {
		return err
	}
	// Versions in between were never sealed, and no cut or trash relies on them.
	all = slices.DeleteFunc(all, func(c *contents) bool { return im.Truncation.Base < c.version && c.version < im.DataVersion })
	if !hasVersion(whole, im.Truncation.Base) {
		return b.importOutside(im, all)
	}
	im.OutsideVersion = 0
	return b.importWithCopies(im, all, im.DataVersion)
}
