package restore

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Version is contents that a path has had, and that can be restored.
type Version struct {
	// From is a time at which the path had them, and Until the first at which it no longer did, or zero.
	// Both are zero if a Snapshot has them.
	From, Until time.Time
	Snapshot    string
	// Label is the inode that had them, and their version.
	format.Label
	Size  uint64
	Mtime time.Time
	UID   uint32
}

var errNoVersions = errors.New("no file that had this path can be restored; for a directory, see scoutctl restore --dry-run")

// Versions returns the caller's versions of the file at a path from the root: those of snapshots, and then those within [trash] keep, oldest first.
func Versions(ctx context.Context, s fs.Session, name string) (all []Version, err error) {
	v, err := newViewer(ctx, s)
	if err != nil {
		return nil, err
	}
	turns, err := v.history.Turns(ctx, splitPath(name))
	if err != nil {
		return nil, err
	}
	all, err = v.versionsInSnapshots(ctx, name)
	if err != nil {
		return nil, err
	}
	var open *Version
	for _, turn := range turns {
		found, err := v.versionAt(ctx, history.Moment{Seq: turn, Time: turn.Time()}, name)
		switch {
		case err != nil:
			return nil, err
		case open != nil && found != nil && open.Label == found.Label:
			continue
		case open != nil:
			open.Until = turn.Time()
			all = append(all, *open)
		}
		open = found
		if open != nil {
			open.From = turn.Time()
		}
	}
	if open != nil {
		all = append(all, *open)
	}
	if len(all) == 0 {
		return nil, errNoVersions
	}
	return all, nil
}

func (v viewer) versionsInSnapshots(ctx context.Context, name string) (all []Version, err error) {
	snapshots, err := v.history.Snapshots(ctx)
	if err != nil {
		return nil, err
	}
	for _, s := range snapshots {
		found, err := v.versionAt(ctx, history.Moment{Seq: s.Moment, Time: s.Made, Snapshot: &s}, name)
		if err != nil {
			return nil, err
		}
		if found != nil {
			found.Snapshot = s.Name
			all = append(all, *found)
		}
	}
	return all, nil
}

// versionAt returns nil unless the path led to contents that the caller could restore.
func (v viewer) versionAt(ctx context.Context, m history.Moment, name string) (*Version, error) {
	t, err := v.find(ctx, m, name)
	if err == nil {
		err = v.permitOwner(ctx, m, t.top())
	}
	for _, absent := range []error{ErrAbsent, errNotInSnapshot, syscall.EACCES, history.ErrOutOfReach, history.ErrNoSnapshot} {
		if errors.Is(err, absent) {
			return nil, nil
		}
	}
	if err != nil || !t.top().Contents.Restorable() {
		return nil, err
	}
	n := t.top()
	return &Version{Label: format.Label{Ino: n.Ino, Version: n.DataVersion}, Size: n.Size, Mtime: n.Mtime, UID: n.UID}, nil
}
