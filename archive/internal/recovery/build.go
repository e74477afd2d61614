package recovery

import (
	"slices"
	"strings"

	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/format"
)

// A builder writes what has been read into the volume.
type builder struct {
	*recovery
	// aliased is the contents that files of the namespace hold under another label.
	aliased     map[format.Label]bool
	done, total uint64
}

func (r *recovery) build() error {
	b := &builder{recovery: r, aliased: map[format.Label]bool{}}
	if r.Problems > 0 || r.Partial {
		r.highest += unseenNumbers
	}
	if err := r.catalog.SkipNumbers(r.highest); err != nil {
		return err
	}
	for _, step := range []func(*format.Record) error{b.survey, b.implant} {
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
		if !b.isGone(ino) {
			continue
		}
		if err := b.implantUnnamed(ino); err != nil {
			return err
		}
	}
	return nil
}

func (b *builder) isGone(ino format.Ino) bool { return len(b.scratch.rows(records, ino)) == 0 }

func (b *builder) survey(record *format.Record) error {
	b.total++
	for _, a := range record.Aliases {
		b.aliased[a.Origin] = true
	}
	return b.ctx.Err()
}

func (b *builder) implant(record *format.Record) error {
	b.done++
	b.Progress("inodes", b.done, b.total)
	im := &client.Implant{Record: *record}
	switch record.Type() {
	case format.Regular:
		return b.implantFile(im)
	case format.Directory:
		b.Directories++
	default:
		b.Others++
	}
	return b.catalog.Implant(b.ctx, im)
}

// implantFile gives a file its newest whole contents. Without any it is left
// out: an empty file in its place could be taken for the real one.
func (b *builder) implantFile(im *client.Implant) error {
	all, err := b.versions(im.Ino, im.Aliases)
	if err != nil {
		return err
	}
	whole, cut := split(all)
	newest := format.DataVersion(0)
	if len(whole) > 0 {
		newest = whole[len(whole)-1].version
	}
	finding := Finding{Lost: im.ArchivedVersion > newest}
	switch hollow := im.OnlineBlocks+im.OfflineBlocks == 0; {
	case newest > im.DataVersion:
		finding.Fate = Newer
	case newest == im.DataVersion || hollow:
	case newest == 0:
		finding.Fate = NoCopy
	default:
		finding.Fate = Older
	}
	if err := b.hold(cut, newest); err != nil {
		return err
	}
	used := im.DataVersion
	if finding.Fate != "" {
		if finding.Path, err = b.path(&im.Record); err == nil {
			err = b.report(finding)
		}
		if err != nil || finding.Fate == NoCopy {
			return err
		}
		im.DataVersion, im.Size, im.Mtime = newest, whole[len(whole)-1].described().Size, whole[len(whole)-1].described().Mtime
	}
	return b.fill(im, all, used)
}

// split tells the versions that have a whole copy from those that do not.
func split(all []*contents) (whole, cut []*contents) {
	for _, c := range all {
		if len(c.copies) > 0 {
			whole = append(whole, c)
		} else {
			cut = append(cut, c)
		}
	}
	return whole, cut
}

// hold keeps from garbage collection the pieces of contents that are newer than any whole ones.
func (b *builder) hold(cut []*contents, newest format.DataVersion) error {
	for _, c := range cut {
		for i := 0; i < len(c.entries) && c.version > newest; i++ {
			if err := b.catalog.HoldObject(b.ctx, c.entries[i].Part.Object); err != nil {
				return err
			}
		}
	}
	return nil
}

// fill stores a file with the copies of its version, and the older ones in the trash.
// The file is known to have reached the version used.
func (b *builder) fill(im *client.Implant, all []*contents, used format.DataVersion) error {
	chosen := im.DataVersion
	if len(all) > 0 {
		used = max(used, all[len(all)-1].version)
	}
	if used > chosen {
		// Objects may have later versions under this inode. Its next contents must not be taken for them.
		im.DataVersion = used + 1
	}
	im.ArchivedVersion = 0
	whole, _ := split(all)
	for _, c := range whole {
		if im.ArchivedVersion = c.version; c.version == chosen {
			im.ArchivedVersion = im.DataVersion
		} else {
			im.Trash = append(im.Trash, trashed(c))
		}
		im.Parts = append(im.Parts, c.parts(format.Label{Ino: im.Ino, Version: im.ArchivedVersion})...)
	}
	if slices.ContainsFunc(im.Parts, func(p format.Part) bool { return p.Origin.Ino != 0 }) {
		im.Flags |= format.FlagRestored
	}
	b.Files, b.Bytes, b.Trashed = b.Files+1, b.Bytes+im.Size, b.Trashed+uint64(len(im.Trash))
	return b.catalog.Implant(b.ctx, im)
}

func trashed(c *contents) format.Trashed {
	return format.Trashed{Version: c.version, Size: c.described().Size, Mtime: c.described().Mtime}
}

// path returns a file's first name, from the root.
func (b *builder) path(record *format.Record) (string, error) {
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
