package main

import (
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/units"
)

func retainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "retain PATH... (--for DURATION | --until TIME)",
		Short: "Keep files from any change, for a time that cannot be shortened",
		Long: `Keep files from being changed, renamed or deleted, and the folders above them from
being renamed, by root or anyone else. They can still be archived, released and staged.

This cannot be undone: a retention can only be lengthened, to at most 100 years from
now. It needs root or the user who mounted the volume.`,
		Example: `  scoutctl retain -r /mnt/scout/masters --for 7y
  scoutctl retain deed.pdf --until 2040-01-01`,
	}
	paths, period := newPathFlags(cmd), cli.Duration{Least: time.Millisecond}
	cmd.Flags().Var(&period, "for", "retain for this long from now, such as 90d or 7y")
	cmd.Flag("for").DefValue = ""
	until := cmd.Flags().String("until", "", "retain until this `time`, such as 2040-01-01")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		job := ctl.Job{Verb: controlpb.Verb_RETAIN}
		switch flags := cmd.Flags(); {
		case flags.Changed("for") == flags.Changed("until"):
			return cli.Usagef("give one of --for and --until")
		case flags.Changed("for"):
			job.RetainFor = durationpb.New(period.Value)
		default:
			end, err := parseEnd(*until, time.Now())
			if err != nil {
				return err
			}
			job.RetainUntil = timestamppb.New(end)
		}
		return paths.runWithSummary(cmd, args, job, summaryWords{"retained", "already retained as long", "failed"})
	}
	return cmd
}

func parseEnd(text string, now time.Time) (time.Time, error) {
	end, err := units.ParseTime(text, now)
	switch {
	case err != nil:
		return end, cli.Usagef("--until: %w", err)
	case !end.After(now):
		return end, cli.Usagef("--until: %s has passed; for a length of time, use --for", cli.FormatTime(end))
	}
	return end, nil
}

func holdCommand() *cobra.Command {
	return changesHolds(controlpb.Verb_HOLD, summaryWords{"held", "already held", "failed"}, &cobra.Command{
		Use:   "hold PATH...",
		Short: "Keep files from any change, until they are unheld",
		Long: `Put files under a legal hold, which binds them as a retention does, but until
scoutctl unhold. It needs root or the user who mounted the volume.`,
		Example: "  scoutctl hold -r /mnt/scout/mail/2024",
	})
}

func unholdCommand() *cobra.Command {
	return changesHolds(controlpb.Verb_UNHOLD, summaryWords{"unheld", "already unheld", "failed"}, &cobra.Command{
		Use:     "unhold PATH...",
		Short:   "End the legal hold on files",
		Long:    "End the legal hold on files. Their retention goes on. It needs root or the user who\nmounted the volume.",
		Example: "  scoutctl unhold -r /mnt/scout/mail/2024",
	})
}

func changesHolds(v controlpb.Verb, words summaryWords, cmd *cobra.Command) *cobra.Command {
	paths := newPathFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return paths.runWithSummary(cmd, args, ctl.Job{Verb: v}, words)
	}
	return cmd
}

// retentionFields are what stat and find say of a file's retention.
type retentionFields struct {
	Retained bool `json:"retained,omitempty"`
	// RetainedUntil stays once the retention has ended, until the contents change.
	RetainedUntil moment `json:"retained_until,omitzero"`
	Held          bool   `json:"held,omitempty"`
	// RetainedBelow is set for a directory above a retained or held file.
	RetainedBelow bool `json:"retained_below,omitempty"`
}

func newRetentionFields(a *controlpb.Attributes) retentionFields {
	return retentionFields{Retained: a.Retained, RetainedUntil: newMoment(a.RetainedUntil), Held: a.Held, RetainedBelow: a.RetainedBelow}
}

// retentionLines returns the lines for stat, each after its line end.
func (r retentionFields) retentionLines() (text string) {
	switch {
	case r.RetainedBelow:
		text = "\n  retained: files below it are retained or held, so it cannot be renamed"
	case r.Retained && time.Now().After(time.Time(r.RetainedUntil)):
		text = "\n  retained: until " + r.RetainedUntil.String() + " by the volume's clock, which is behind"
	case r.Retained:
		text = "\n  retained: until " + r.RetainedUntil.String()
	case !r.RetainedUntil.IsZero():
		text = "\n  retained: no longer; it ended " + r.RetainedUntil.String()
	}
	if r.Held {
		text += "\n  held:     yes"
	}
	return text
}
