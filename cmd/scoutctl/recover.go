package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func recoverCommand() *cobra.Command {
	var o archive.RecoverOptions
	cmd := &cobra.Command{
		Use:   "recover DEVICE --config FILE",
		Short: "Rebuild a volume from its repos",
		Long: `Fill a new, empty volume from the repos that FILE names, and store FILE as its
configuration. Files come back offline. The volume becomes the repos' owner, and
the old one can no longer write to them. With --drill the repos stay untouched and
their owner's, and the new volume can only read them.

It lists the files that did not come back exactly: "no copy" is left out, "older"
and "newer" have other contents than the stored namespace names, "found" was
never in it, and "outside" can be staged only by an outside agent.
The exit code is 1 if something that was archived cannot be read.

With --as-of, the files are as they were then, and later changes are in the new
volume's history. A file whose contents of then had no copy makes the exit code 1.

An error that may pass ends it before anything has changed, unless you pass
--partial. If anything is missing, the old namespace stays in the repos for a
later recovery, until scoutctl repo gc --held.`,
		Example: `  scoutctl mkfs /dev/sdc
  scoutctl recover /dev/sdc --config scout.toml`,
		Args: cli.Args("DEVICE"),
	}
	out, flags := newPrinter[finding](cmd), cmd.Flags()
	file := flags.String("config", "", "the configuration `file`; - is standard input")
	flags.BoolVar(&o.Drill, "drill", false, "leave the repos untouched and their owner's")
	flags.BoolVar(&o.Partial, "partial", false, "go on without what cannot be read just now")
	flags.Uint64Var(&o.Epoch, "epoch", 0, "use the namespace of the repos' owner with this `number`, not of the last")
	flags.StringVar(&o.MetaDevice, "meta-device", "", "the metadata `device`, if it is not where mkfs found it")
	var asOf timeFlag
	flags.Var(&asOf, "as-of", "bring the files back as they were at this `time`")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		o.AsOf = asOf.Time
		if *file == "" {
			return cli.Usagef("missing --config FILE")
		}
		o.Config, _, err = readConfig(*file)
		if err != nil {
			return err
		}
		return out.finish(runRecovery(cmd, args[0], o, out))
	}
	return cmd
}

func runRecovery(cmd *cobra.Command, device string, o archive.RecoverOptions, out printer[finding]) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	progress := cli.NewProgress("recover")
	o.Progress = func(stage string, done, total uint64) { progress.Set(done, total, fmt.Sprint(done, " ", stage)) }
	o.Problem = func(err error) {
		progress.Clear()
		cli.Report(os.Stderr, program, fmt.Errorf("recover: %w", err))
	}
	o.Finding = func(f archive.Finding) error {
		progress.Clear()
		return unlessClosed(cmp.Or(out.print(finding{newJSONPath(f.Path), keyword(string(f.Fate)), f.Lost, f.Fate}), out.Flush()))
	}
	r, err := archive.Recover(ctx, device, o)
	progress.Clear()
	if err != nil {
		if _, absent := os.Stat(device); errors.Is(absent, os.ErrNotExist) {
			err = errors.New("there is no such device; make a new volume with scoutctl mkfs first")
		}
		return fmt.Errorf("recover %s: %w", cli.Quote(device), err)
	}
	printRecovered(r)
	inexact := r.Fates[archive.FateNoCopy] + r.Fates[archive.FateOlder] + r.Fates[archive.FateNewer]
	if r.Problems+r.Lost > 0 || !o.AsOf.IsZero() && inexact > 0 {
		return cli.ErrReported
	}
	return nil
}

func printRecovered(r archive.Recovered) {
	for _, note := range r.Notes {
		warn(note)
	}
	for _, name := range r.LeftOut {
		fmt.Fprintf(os.Stderr, "repo %s was left out; to use it again, recover again with it\n", cli.Quote(name))
	}
	when := "with no namespace"
	if !r.AsOf.IsZero() {
		when = "as of " + cli.FormatTime(r.AsOf)
	}
	fmt.Fprintf(os.Stderr, "recovered %s (%s), %s and %s, %s\n",
		cli.Count(r.Files, "file"), cli.Bytes(r.Bytes), cli.Count(r.Directories, "folder"), cli.Count(r.Others, "other inode"), when)
	fmt.Fprintf(os.Stderr, "%d with no copy, %d older, %d newer, %d in lost+found, %d in the trash\n",
		r.Fates[archive.FateNoCopy], r.Fates[archive.FateOlder], r.Fates[archive.FateNewer], r.Fates[archive.FateFound], r.Trashed)
	if n := r.Fates[archive.FateOutside]; n > 0 {
		fmt.Fprintf(os.Stderr, "an outside agent holds %s; give it the new volume's id\n", cli.Count(n, "file"))
	}
	if r.Held {
		fmt.Fprintln(os.Stderr, "something may be missing, so the old namespace is kept for another recovery; scoutctl repo gc --held gives it up")
	}
	if !r.EarlierAsOf.IsZero() {
		fmt.Fprintf(os.Stderr, "an earlier recovery could not bring back all of the namespace of %s; to have that one instead, pass --epoch %d\n",
			cli.FormatTime(r.EarlierAsOf), r.EarlierEpoch)
	}
	if r.Fates[archive.FateNoCopy] > 0 && r.Trashed > 0 {
		fmt.Fprintln(os.Stderr, "a file with no copy may have replaced one that is in the trash; restore that before [trash] keep passes")
	}
}

type finding struct {
	jsonPath
	Fate string `json:"fate"`
	Lost bool   `json:"lost"`
	text archive.Fate
}

func (f finding) String() string {
	if f.Lost {
		return fmt.Sprintf("%-8s %s\t(its copy cannot be read)", f.text, cli.Quote(f.Path))
	}
	return fmt.Sprintf("%-8s %s", f.text, cli.Quote(f.Path))
}
