package archive

import (
	"context"
	"errors"
	"log/slog"

	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/member"
)

type (
	// Recovered sums up a recovery.
	Recovered = recovery.Summary
	// A Finding is a file that did not come back exactly as the stored namespace has it.
	Finding = recovery.Finding
	// A Fate says how.
	Fate = recovery.Fate
)

// The fates of files.
const (
	FateNoCopy = recovery.NoCopy // it is left out
	FateOlder  = recovery.Older  // it has earlier contents, with their size and mtime
	FateNewer  = recovery.Newer  // it has later contents
	FateFound  = recovery.Found  // the namespace never had it, and it is under lost+found
	// FateOutside is that of a file which is offline, and which only an outside agent can stage.
	FateOutside = recovery.Outside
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
	// Epoch, if set, picks the owner whose stored namespace to use.
	Epoch uint64
	// MetaDevice is as in core.Options.
	MetaDevice string
	// Finding is told of each such file; its error ends the recovery.
	Finding func(Finding) error
	// Problem is told of each object that cannot be read.
	Problem func(error)
	// Progress is told of each step of a stage. Total is 0 if it is not known.
	Progress func(stage string, done, total uint64)
}

// Recover fills the empty volume on a device from repos alone, and makes it
// their owner: the old volume can then neither write to them nor delete from
// them. Files come back offline. If it fails part of the way, format the device and run it again.
func Recover(ctx context.Context, device string, o RecoverOptions) (Recovered, error) {
	c, err := member.Join(ctx, device, member.Options{MetaDevice: o.MetaDevice, NoKill: true, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		return Recovered{}, err
	}
	r, err := recovery.Run(ctx, c, o.withDefaults())
	return r, errors.Join(err, c.Close(context.WithoutCancel(ctx)))
}

func (o *RecoverOptions) withDefaults() recovery.Options {
	options := recovery.Options{
		Config: o.Config, Drill: o.Drill, Partial: o.Partial, Epoch: o.Epoch, Open: backend.Open,
		Finding: o.Finding, Problem: o.Problem, Progress: o.Progress,
	}
	if o.Finding == nil {
		options.Finding = func(Finding) error { return nil }
	}
	if o.Problem == nil {
		options.Problem = func(error) {}
	}
	if o.Progress == nil {
		options.Progress = func(string, uint64, uint64) {}
	}
	return options
}
