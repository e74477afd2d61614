package archive

import (
	"context"
	"time"

	"github.com/scout-archive/scout/archive/internal/recovery"
)

// RecoverOptions say what Recover should do. Only Config is required.
type RecoverOptions struct {
	// Config names the repos, and becomes the volume's configuration.
	Config []byte
	// Drill leaves the repos untouched and their owner's. The volume can then only read them.
	Drill bool
	// Partial goes on though a repo has too many failed components to show every object, or
	// though something cannot be read just now.
	Partial bool
	// Epoch, if set, picks the owner whose metadata backup to use.
	Epoch uint64
	// AsOf, if set, brings the files back as they were at that time, which the backup's history must reach.
	// What has changed since is in the new volume's history.
	AsOf time.Time
	// MetaDevice is the volume's metadata device, if it is not where mkfs found it.
	MetaDevice string
	// Finding is told of each file that does not come back exactly. Its error ends the recovery.
	Finding func(Finding) error
	// Problem is told of each object that cannot be read.
	Problem func(error)
	// Progress is told of each step of a stage. Total is 0 if it is not known.
	Progress func(stage string, done, total uint64)
}

// A Finding is a file that did not come back exactly as the metadata backup has it.
type Finding struct {
	Path string
	Fate Fate
	// Lost is set if contents that had been archived are missing.
	Lost bool
}

// A Fate says how a recovered file differs from the metadata backup.
type Fate string

// The fates of files.
const (
	FateNoCopy  Fate = "no copy" // it is left out
	FateOlder   Fate = "older"   // it has earlier contents, with their size and mtime
	FateNewer   Fate = "newer"   // it has later contents
	FateFound   Fate = "found"   // the backup never had it, and it is under lost+found
	FateOutside Fate = "outside" // it is offline, and only an outside agent can stage it
)

// Recovered sums up a recovery.
type Recovered struct {
	// AsOf is the time of the metadata backup that was used, or zero if none could be read.
	AsOf time.Time
	// These count the inodes that came back, and the contents that went to the trash.
	Files, Directories, Others, Trashed uint64
	// Bytes is the total size of Files.
	Bytes uint64
	// Fates counts the findings of each fate, and Lost those that have Lost set.
	Fates map[Fate]uint64
	Lost  uint64
	// Problems counts what could not be read.
	Problems uint64
	// LeftOut is the repos that the old volume had, and the configuration lacks.
	LeftOut []string
	// Notes tells of garbage that could not be looked for, and of what no key has authenticated.
	Notes []string
	// Held is set if the old metadata backups are kept, because something may have been missed.
	Held bool
	// EarlierEpoch is set if the backup of an earlier owner, made at EarlierAsOf, has
	// changes that this recovery lacks. Pass it as RecoverOptions.Epoch to use that backup.
	EarlierEpoch uint64
	EarlierAsOf  time.Time
}

// Recover fills the empty volume on a device from repos alone, and makes it
// their owner: the old volume can then neither write to them nor delete from
// them. Files come back offline. If it fails part of the way, format the device and run it again.
func Recover(ctx context.Context, device string, o RecoverOptions) (Recovered, error) {
	options := recovery.Options{
		Config: o.Config, Drill: o.Drill, Partial: o.Partial, Epoch: o.Epoch, Moment: o.AsOf, MetaDevice: o.MetaDevice,
		Problem: o.Problem, Progress: o.Progress,
	}
	if o.Finding != nil {
		options.Finding = func(f recovery.Finding) error {
			return o.Finding(Finding{Path: f.Path, Fate: Fate(f.Fate), Lost: f.Lost})
		}
	}
	summary, err := recovery.Recover(ctx, device, options)
	return recoveredFrom(summary), err
}

func recoveredFrom(s recovery.Summary) Recovered {
	r := Recovered{
		AsOf: s.AsOf, Files: s.Files, Directories: s.Directories, Others: s.Others, Trashed: s.Trashed, Bytes: s.Bytes,
		Fates: map[Fate]uint64{}, Lost: s.Lost, Problems: s.Problems, LeftOut: s.LeftOut, Notes: s.Notes, Held: s.Held,
	}
	for fate, count := range s.Fates {
		r.Fates[Fate(fate)] = count
	}
	if s.Earlier != nil {
		r.EarlierEpoch, r.EarlierAsOf = s.Earlier.Epoch, s.Earlier.AsOf
	}
	return r
}
