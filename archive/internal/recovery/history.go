package recovery

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The history comes back with the inodes, under their old numbers. A past state names its contents by a version of
// its own inode, so wherever the recovery puts those under another version, or under another inode alone, the state must follow.

// addItems takes the items of one record of the backup.
func (r *recovery) addItems(items []format.Item) (err error) {
	for _, it := range items {
		switch k := it.Key; {
		case k.Zone == format.ZoneHistory:
			r.highest = max(r.highest, k.ID)
			err = r.scratch.put(past, k.Bytes()[1:], it.Value)
		case k == format.ItemHistory.Key():
			r.reach, err = format.ParseHistoryReach(it.Value)
		case k.StartOfID() == format.ItemSnapshots.Key():
			var s format.Snapshot
			s, err = format.ParseSnapshot(k, it.Value)
			r.snapshots = append(r.snapshots, s)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// hasHistory reports whether the backup has a history, and the volume can take it.
func (r *recovery) hasHistory() bool { return r.reach.Oldest != 0 && r.inodes.KeepsHistory() }

func (b *builder) beginHistory() error {
	if b.hasHistory() {
		return b.catalog.Backup.ImportReach(b.ctx, b.reach, b.snapshots, b.backup.Horizon)
	}
	if b.reach.Oldest != 0 {
		b.Notes = append(b.Notes, "the history is left out, as the volume lacks that feature")
	}
	return b.scratch.empty(past)
}

// finishHistory imports the history of the inodes that have not come back. If the backup has no history, one begins now.
func (b *builder) finishHistory() error {
	if !b.inodes.KeepsHistory() {
		return nil
	}
	if !b.hasHistory() {
		now, err := b.catalog.Backup.LastSeq(b.ctx)
		if err != nil {
			return err
		}
		return b.catalog.Backup.ImportReach(b.ctx, format.HistoryReach{Oldest: now}, nil, now)
	}
	for ino := range b.scratch.inos(past) {
		if !b.hasNoRecord(ino) || len(b.scratch.rows(entries, ino)) > 0 {
			continue
		}
		if err := b.importOnlyPast(ino); err != nil {
			return err
		}
	}
	for _, ino := range b.leftOut {
		record, err := b.scratch.record(ino)
		if err == nil {
			err = b.importOnlyPast(ino)
		}
		for i := 0; err == nil && i < len(record.Names); i++ {
			err = b.catalog.Backup.ImportEnd(b.ctx, record, &record.Names[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// supersede comes before a file is given other contents than its record's.
func (b *builder) supersede(im *backup.Import) error {
	if !im.HasHistory {
		return nil
	}
	im.HasHistory = false
	record, err := b.scratch.record(im.Ino)
	if err != nil {
		return err
	}
	return b.catalog.Backup.ImportEnd(b.ctx, record, nil)
}

// readPast returns what the backup has of an inode's history.
func (b *builder) readPast(ino format.Ino) (states []format.PastState, xattrs []backup.PastXattr, err error) {
	for _, key := range b.scratch.keys(past, ino) {
		value := bytes.Clone(b.scratch.get(past, key))
		k, err := format.ParseKey(append([]byte{byte(format.ZoneHistory)}, key...))
		switch {
		case err != nil:
		case k.Type == format.TypePastState:
			states = append(states, format.PastState{})
			states[len(states)-1], err = format.ParsePastState(k, value)
		case k.Type == format.TypePastXattr:
			xattrs = append(xattrs, backup.PastXattr{Until: k.Until()})
			xattrs[len(xattrs)-1].PastXattr, err = format.ParsePastXattr(value)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("the history of inode %d: %w", ino, err)
		}
	}
	return states, xattrs, nil
}

func (b *builder) highestPastVersion(ino format.Ino) (highest format.DataVersion, err error) {
	states, _, err := b.readPast(ino)
	for i := range states {
		highest = max(highest, states[i].DataVersion)
	}
	return highest, err
}

// importInode stores an inode with its history. A file's present contents had a version in the old volume.
func (b *builder) importInode(im *backup.Import, oldVersion format.DataVersion) error {
	states, xattrs, err := b.readPast(im.Ino)
	if err != nil {
		return err
	}
	for i := range states {
		if err := b.followContents(im, &states[i], oldVersion); err != nil {
			return err
		}
	}
	if len(im.Names)+len(im.Trash) > 0 {
		if err := b.catalog.Backup.ImportInode(b.ctx, im); err != nil {
			return err
		}
	}
	return b.catalog.Backup.ImportPast(b.ctx, im.Ino, states, xattrs)
}

// importOnlyPast stores the history of an inode that does not come back.
func (b *builder) importOnlyPast(ino format.Ino) error {
	return b.importInode(&backup.Import{BackupRecord: format.BackupRecord{Ino: ino}}, 0)
}

// followContents has a past state name the version under which an import has its contents.
func (b *builder) followContents(im *backup.Import, s *format.PastState, oldVersion format.DataVersion) error {
	if s.Type() != format.Regular {
		return nil
	}
	source := s.SourceVersion()
	stored := cmp.Or(s.Origin, format.Label{Ino: s.Ino, Version: source})
	found, err := b.placeContents(im, source, stored)
	if err != nil {
		return err
	}
	for _, v := range []*format.DataVersion{&s.DataVersion, &s.ArchivedVersion, &s.OutsideVersion, &s.Truncation.Base} {
		switch {
		case *v == 0:
		case *v == source && found != 0:
			*v = found
		case *v == oldVersion:
			*v = im.DataVersion
		}
	}
	if found != 0 && stored != (format.Label{Ino: s.Ino, Version: found}) {
		s.Origin = stored
	}
	return nil
}

// placeContents returns the version under which an import has some contents, or 0 if the repos lack them. If it does not have
// them, as when they have gone to a file that was restored from this one, it gains them as a hidden entry of the trash.
func (b *builder) placeContents(im *backup.Import, version format.DataVersion, stored format.Label) (format.DataVersion, error) {
	for i := range im.Parts {
		if p := &im.Parts[i]; p.Label(im.Ino) == stored || p.Label(im.Ino) == (format.Label{Ino: im.Ino, Version: version}) {
			return p.Version, nil
		}
	}
	if len(im.Names) > 0 && version >= im.DataVersion {
		return 0, nil
	}
	c, err := b.contentsOf(stored)
	if err != nil || len(c.copies) == 0 {
		return 0, err
	}
	t := trashed(c)
	t.Version, t.Hidden = version, true
	im.Trash = append(im.Trash, t)
	im.Parts = append(im.Parts, c.parts(format.Label{Ino: im.Ino, Version: version})...)
	im.Flags |= format.FlagRestored
	return version, b.linkDuplicates(im.Ino, c)
}

// contentsOf returns what the repos hold under a label, whichever files have it.
func (b *builder) contentsOf(stored format.Label) (*contents, error) {
	all, err := b.versions(format.NoIno, []format.Alias{{Version: stored.Version, Origin: stored}})
	if err != nil || len(all) == 0 {
		return &contents{}, err
	}
	return all[0], nil
}
