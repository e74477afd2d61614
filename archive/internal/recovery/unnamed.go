package recovery

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/internal/catalog/backup"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

const lostAndFound = "lost+found"

// importUnnamed deals with copies of a file that is not in the backup. It
// had been deleted, and goes to the trash, or the backup never had it.
func (b *builder) importUnnamed(ino format.Ino) error {
	all, err := b.versions(ino, nil)
	if err != nil {
		return err
	}
	whole, partial := splitByWholeness(all)
	if len(partial) > 0 && !b.wasKnown(partial[len(partial)-1]) {
		if err := b.holdNewer(partial, 0); err != nil {
			return err
		}
	}
	if len(whole) == 0 {
		return b.importOnlyPast(ino)
	}
	newest := whole[len(whole)-1]
	e := newest.lastEntry()
	if !b.wasKnown(newest) {
		return b.importFound(ino, newest, all)
	}
	if b.mayHaveMissedObjects() {
		// A backup that could not be read may have restored it, and the trash will not keep it for long.
		if err := b.holdNewer(whole, 0); err != nil {
			return err
		}
	}
	im := &backup.Import{BackupRecord: format.BackupRecord{Ino: ino}}
	for _, c := range whole {
		im.Trash = append(im.Trash, trashed(c))
		im.Parts = append(im.Parts, c.parts(format.Label{Ino: ino, Version: c.version})...)
	}
	last := &im.Trash[len(im.Trash)-1]
	last.Mode = ownerOnlyMode(e.Mode)
	last.UID = e.UID
	last.GID = e.GID
	last.Parent = format.RootIno
	last.Name = cleanPath(ino, e.Path)
	b.Trashed += uint64(len(im.Trash))
	return b.importInode(im, 0)
}

// wasKnown reports whether the backup's volume must have had some contents. Only then does their
// absence from the backup show that they were deleted. It does not if they were written after the backup,
// or lie in a repo that the volume lacked, or in an object that its catalogue may have lost. Such a
// file goes to lost+found, since in the trash it would expire without anyone having deleted it.
func (b *builder) wasKnown(c *contents) bool {
	return slices.ContainsFunc(c.entries, func(e object.Entry) bool {
		return e.Changed <= b.backup.Horizon && slices.Contains(b.backup.Repos, e.Part.Repo) && !objectio.MayBeUnrecorded(e.Part.Object, b.backup.IncompleteBefore)
	})
}

// ownerOnlyMode is for a file that is known only from an object's table. Its mode may have been
// narrowed since it was copied, or by an ACL, and the table's mode would then expose it.
func ownerOnlyMode(mode uint32) uint32 { return syscall.S_IFREG | mode&syscall.S_IRWXU }

func cleanPath(ino format.Ino, recorded string) string {
	if clean := path.Clean("/" + recorded)[1:]; clean != "" && !strings.Contains(clean, "\x00") {
		return clean
	}
	return fmt.Sprint(ino)
}

func (b *builder) importFound(ino format.Ino, newest *contents, all []*contents) error {
	e := newest.lastEntry()
	dirPath, name := path.Split(path.Join(lostAndFound, cleanPath(ino, e.Path)))
	dir, dirPath, err := b.mkdirAll(path.Clean(dirPath))
	if err != nil {
		return err
	}
	if _, err := b.files.Lookup(b.ctx, dir, name); !errors.Is(err, syscall.ENOENT) {
		name = fmt.Sprintf("%d-%s", ino, name[:min(len(name), 200)])
	}
	if err := b.report(Finding{Path: path.Join(dirPath, name), Fate: Found}); err != nil {
		return err
	}
	return b.importWithCopies(&backup.Import{IsNew: true, BackupRecord: format.BackupRecord{
		Ino: ino, Names: []format.Link{{Dir: dir, Pos: uint64(ino), Name: name}},
		Inode: format.Inode{
			Mode: ownerOnlyMode(e.Mode), UID: e.UID, GID: e.GID, Nlink: 1, Size: e.Size, DataVersion: newest.version,
			Ctime: e.Mtime, Mtime: e.Mtime, Atime: e.Mtime, Btime: e.Mtime,
		},
	}}, all, newest.version)
}

// mkdirAll makes the directories of a path, and returns the last with its real
// path: where a file has a directory's name, that gains a suffix.
func (b *builder) mkdirAll(wanted string) (dir format.Ino, real string, err error) {
	dir = format.RootIno
	for name := range strings.SplitSeq(wanted, "/") {
		for name = name[:min(len(name), 200)]; ; name += "~" {
			a, err := b.files.Lookup(b.ctx, dir, name)
			if errors.Is(err, syscall.ENOENT) {
				a, err = b.files.Make(b.ctx, dir, name, fs.Spec{Mode: syscall.S_IFDIR | 0o700})
			}
			if err != nil {
				return 0, "", err
			}
			if a.Type() == format.Directory {
				dir = a.Ino
				real = path.Join(real, name)
				break
			}
		}
	}
	return dir, real, nil
}
