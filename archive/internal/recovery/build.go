package recovery

import (
	"cmp"
	"slices"
	"strings"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/volume/format"
)

// unseenNumbers is left unused above the highest inode number, and above each
// file's version, if objects may be out of sight. Should those come back, a later
// recovery must not take them for what this volume has written.
const unseenNumbers = 1 << 30

// A builder writes what has been read into the volume.
type builder struct {
	*recovery
	// aliased is the contents that files of the backup hold under the label of another file.
	aliased     map[format.Label]bool
	done, total uint64
	// skip is unseenNumbers, or 0.
	skip uint64
	// leftOut is the files whose fate is NoCopy.
	leftOut []format.Ino
}

// build writes the objects, then the inodes that the backup has, and then the contents that belong to none.
func (r *recovery) build() error {
	b := &builder{recovery: r, aliased: map[format.Label]bool{}}
	if r.mayHaveMissedObjects() {
		b.skip = unseenNumbers
	}
	// Objects name their contents by inode number and version. If a new file got a number that is in
	// the repos already, a later recovery could give it the old file's bytes.
	if err := r.numbers.Skip(r.highest + b.skip); err != nil {
		return err
	}
	if err := b.importObjects(); err != nil {
		return err
	}
	if err := b.beginHistory(); err != nil {
		return err
	}
	for _, step := range []func(*format.BackupRecord) error{b.scanRecord, b.importRecord} {
		for ino := range r.scratch.inos(records) {
			record, err := r.scratch.record(ino)
			if err == nil {
				err = step(record)
			}
			if err != nil {
				return err
			}
		}
	}
	for ino := range r.scratch.inos(entries) {
		if !b.hasNoRecord(ino) {
			continue
		}
		if err := b.importUnnamed(ino); err != nil {
			return err
		}
	}
	return b.finishHistory()
}

func (b *builder) importObjects() error {
	return b.scratch.bucket(objects).ForEach(func(key, row []byte) error {
		id := format.ObjectID(key)
		if !b.isListed(id) {
			return nil
		}
		obj, err := format.ParseObject(id.Key(), row[1:])
		if err != nil {
			return err
		}
		return b.catalog.Objects.Import(b.ctx, obj)
	})
}

func (b *builder) hasNoRecord(ino format.Ino) bool { return len(b.scratch.rows(records, ino)) == 0 }

// scanRecord counts an inode, and notes the contents that it took over from another when it was restored.
func (b *builder) scanRecord(record *format.BackupRecord) error {
	b.total++
	for _, a := range record.Aliases {
		if a.Origin.Ino != record.Ino {
			b.aliased[a.Origin] = true
		}
	}
	return b.ctx.Err()
}

func (b *builder) importRecord(record *format.BackupRecord) error {
	b.done++
	b.Progress("inodes", b.done, b.total)
	im := &backup.Import{BackupRecord: *record, HasHistory: b.hasHistory()}
	switch record.Type() {
	case format.Regular:
		return b.importFile(im)
	case format.Directory:
		b.Directories++
	default:
		b.Others++
	}
	return b.importInode(im, 0)
}

// importFile gives a file its newest whole contents. Without any it is left
// out: an empty file in its place could be taken for the real one.
func (b *builder) importFile(im *backup.Import) error {
	all, err := b.versions(im.Ino, im.Aliases)
	if err != nil {
		return err
	}
	if b.keepsCut(&im.BackupRecord, all) {
		return b.importCut(im, all)
	}
	im.Flags &^= format.FlagOfflineTruncated
	whole, partial := splitByWholeness(all)
	best, fate := chooseContents(&im.BackupRecord, whole)
	newest := format.DataVersion(0)
	if best != nil {
		newest = best.version
	}
	// Newer contents with no whole copy may only lack an object that is out of sight. Nothing will refer
	// to the rest, so gc would delete it before a later recovery could put the two together.
	if err := b.holdNewer(partial, newest); err != nil {
		return err
	}
	used := im.DataVersion
	if (fate == NoCopy || fate == Older) && im.OutsideVersion == used && (len(all) == 0 || all[len(all)-1].version <= used) {
		return b.importOutside(im, all)
	}
	im.OutsideVersion = 0
	if fate != "" {
		finding := Finding{Fate: fate, Lost: fate != Newer && im.ArchivedVersion > newest}
		finding.Path, err = b.path(&im.BackupRecord)
		if err == nil {
			err = b.report(finding)
		}
		if err == nil && fate == NoCopy {
			b.leftOut = append(b.leftOut, im.Ino)
			return nil
		}
		if err == nil {
			err = b.supersede(im)
		}
		if err != nil {
			return err
		}
		im.DataVersion = newest
		im.Size = best.lastEntry().Size
		im.Mtime = best.lastEntry().Mtime
		// The file has other contents than those for which it was given its setuid bit or its capabilities.
		im.DropPrivileges()
	}
	return b.importWithCopies(im, all, used)
}

// importOutside leaves a file's contents to the outside agent that vouched for them.
func (b *builder) importOutside(im *backup.Import, all []*contents) error {
	path, err := b.path(&im.BackupRecord)
	if err == nil {
		err = b.report(Finding{Path: path, Fate: Outside})
	}
	if err != nil {
		return err
	}
	return b.importWithCopies(im, all, im.DataVersion)
}

// chooseContents returns a file's newest whole contents, if it has any, and how they differ from its record's.
func chooseContents(record *format.BackupRecord, whole []*contents) (best *contents, fate Fate) {
	noData := record.OnlineBlocks+record.OfflineBlocks == 0
	if len(whole) == 0 && noData {
		return nil, ""
	} else if len(whole) == 0 {
		return nil, NoCopy
	}
	best = whole[len(whole)-1]
	switch {
	case best.version > record.DataVersion:
		return best, Newer
	case best.version < record.DataVersion && !noData:
		return best, Older
	case best.version < record.DataVersion || len(whole) == 1:
		return best, ""
	}
	// An earlier recovery may have given a high number to old contents, for want of the next.
	next := whole[len(whole)-2]
	if was := best.lastEntry(); was.Ino == record.Ino && was.Part.Version < next.lastEntry().Part.Version && next.lastEntry().Ino == record.Ino {
		return next, Newer
	}
	return best, ""
}

// splitByWholeness tells the versions that have a whole copy from those that do not.
func splitByWholeness(all []*contents) (whole, partial []*contents) {
	for _, c := range all {
		if len(c.copies) > 0 {
			whole = append(whole, c)
		} else {
			partial = append(partial, c)
		}
	}
	return whole, partial
}

// holdNewer keeps from garbage collection the objects of those contents that are newer than a version.
func (b *builder) holdNewer(all []*contents, after format.DataVersion) error {
	for _, c := range all {
		for i := 0; i < len(c.entries) && c.version > after; i++ {
			if err := b.catalog.Objects.Hold(b.ctx, c.entries[i].Part.Object); err != nil {
				return err
			}
		}
	}
	return nil
}

// importWithCopies stores a file with the copies of its version, and the older ones in the trash.
// The file is known to have reached the version used.
func (b *builder) importWithCopies(im *backup.Import, all []*contents, used format.DataVersion) error {
	chosen := im.DataVersion
	if len(all) > 0 {
		used = max(used, all[len(all)-1].version)
	}
	// The history may name versions that never had a copy, and other contents must not come to pass for those.
	highest, err := b.highestPastVersion(im.Ino)
	if err != nil {
		return err
	}
	used = max(used, highest) + format.DataVersion(b.skip)
	if used > chosen && (im.OutsideVersion == 0 || im.HasTruncation()) {
		// Objects may have later versions under this inode. If the file's next contents got one of those
		// numbers, a later recovery could not tell the two apart, and might mix their parts. So the file
		// moves above them all. One whose version an outside agent holds cannot, as the agent knows
		// its copy by the version alone.
		fixity := im.Fixity()
		im.DataVersion = used + 1
		im.SetFixity(fixity) // the contents are the same
		if im.HasTruncation() {
			im.Truncation.Origin = cmp.Or(im.Truncation.Origin, chosen)
			im.Flags |= format.FlagRestored
		}
	}
	im.ArchivedVersion = 0
	whole, _ := splitByWholeness(all)
	for _, c := range whole {
		version := im.DataVersion
		if c.version != chosen {
			version = c.version
			im.Trash = append(im.Trash, trashed(c))
		}
		if !im.HasTruncation() || version <= im.Truncation.Base {
			im.ArchivedVersion = max(im.ArchivedVersion, version)
		}
		im.Parts = append(im.Parts, c.parts(format.Label{Ino: im.Ino, Version: version})...)
		if err := b.linkDuplicates(im.Ino, c); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(im.Parts, func(p format.Part) bool { return p.Origin.Ino != 0 }) {
		im.Flags |= format.FlagRestored
	}
	b.Files++
	b.Bytes += im.Size
	b.Trashed += uint64(len(im.Trash))
	return b.importInode(im, chosen)
}

// linkDuplicates lets gc find a restored file from the objects that hold its contents but were not
// chosen. Their tables name the inode that it was restored from, so without the link gc would delete
// them and not confirm the chosen copy first.
func (b *builder) linkDuplicates(ino format.Ino, c *contents) error {
	if !slices.ContainsFunc(c.entries, func(e object.Entry) bool { return e.Ino != ino }) {
		return nil
	}
	chosen := slices.Concat(c.copies...)
	for _, e := range c.entries {
		i := slices.IndexFunc(chosen, func(in object.Entry) bool { return in.Part.Repo == e.Part.Repo && in.Part.Start == e.Part.Start })
		if e.Ino == ino || i < 0 || chosen[i].Part.Object == e.Part.Object {
			continue
		}
		if err := b.catalog.Objects.AddSuccessor(b.ctx, e.Part.Object, chosen[i].Part.Object); err != nil {
			return err
		}
	}
	return nil
}

func trashed(c *contents) format.Trashed {
	return format.Trashed{Version: c.version, Size: c.lastEntry().Size, Mtime: c.lastEntry().Mtime, UID: c.lastEntry().UID}
}

// path returns a file's first name, from the root.
func (b *builder) path(record *format.BackupRecord) (string, error) {
	var names []string
	for record != nil && record.Ino != format.RootIno && uint64(len(names)) < b.total {
		names = append(names, record.Names[0].Name)
		var err error
		if record, err = b.scratch.record(record.Names[0].Dir); err != nil {
			return "", err
		}
	}
	slices.Reverse(names)
	return strings.Join(names, "/"), nil
}
