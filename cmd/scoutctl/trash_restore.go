package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"path"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// restoreBytes bounds the paths in one request, each of which reads the whole trash.
const restoreBytes = 1 << 20

func trashRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore PATH...",
		Short: "Bring files back from the trash",
		Long: `Bring back the newest contents that each PATH had in the trash, as an offline file
with its owner, mode, mtime and xattrs. Missing directories are made again. A name
that is in use is never replaced: restore an overwritten file with --to. With -r,
each file that is missing below a directory comes back. The trash has no symlinks,
no empty directories, and only the last name of a file that had several.`,
		Example: `  scoutctl trash restore /mnt/scout/report.pdf
  scoutctl trash restore -r /mnt/scout/projects/alpha
  scoutctl trash restore notes.txt --id 32771.4 --to notes.old`,
	}
	r, paths := &restorer{cmd: cmd}, newPathFlags(cmd)
	cmd.Flags().StringVar(&r.request.ID, "id", "", "restore this `entry` of trash ls, not the newest")
	cmd.Flags().StringVar(&r.to, "to", "", "restore under this `path`, or into this directory, in the same volume")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if (r.to != "" || r.request.ID != "") && (len(args) > 1 || paths.list != "") {
			return cli.Usagef("--to and --id take one PATH")
		}
		list, err := paths.openList(args)
		if err != nil {
			return err
		}
		defer list.Close()
		r.request.Recursive = paths.recursive
		outcome := r.run(cmd.Context(), paths.names(args, list))
		return summaryWords{"restored", "already there", "failed"}.conclude(r.summary, outcome)
	}
	return cmd
}

// A restorer sends neighbouring paths of one mount together.
type restorer struct {
	cmd     *cobra.Command
	to      string
	request admin.RestoreRequest
	mount   fusedev.Info
	names   []string // as the user gave them
	size    int
	summary admin.Summary
	outcome error
}

func (r *restorer) run(ctx context.Context, names iter.Seq2[string, error]) error {
	for name, err := range names {
		if err != nil {
			return errors.Join(r.send(ctx), err)
		}
		mount, inVolume, err := admin.LocateAbsent(name)
		if err != nil {
			r.fail(name, err)
			continue
		}
		if mount.Dir != r.mount.Dir || r.size > restoreBytes {
			if err := r.send(ctx); err != nil {
				return err
			}
		}
		r.mount, r.names, r.request.Paths, r.size = mount, append(r.names, name), append(r.request.Paths, inVolume), r.size+len(inVolume)+8
	}
	return cmp.Or(r.send(ctx), r.outcome)
}

func (r *restorer) fail(name string, err error) {
	cli.Report(os.Stderr, program, fmt.Errorf("%s %s: %w", verb(r.cmd), cli.Quote(name), err))
	r.summary.Failed.Files++
	r.outcome = cli.ErrReported
}

func (r *restorer) send(ctx context.Context) error {
	names, request := r.names, r.request
	r.names, r.request.Paths, r.size = nil, nil, 0
	if len(names) == 0 {
		return nil
	}
	if r.to != "" {
		mount, inVolume, err := admin.LocateAbsent(r.to)
		request.To = inVolume
		if err != nil || mount.Dir != r.mount.Dir {
			return fmt.Errorf("--to %s: %w", cli.Quote(r.to), cmp.Or(err, errors.New("not in the same mount")))
		}
	}
	conn, err := admin.Dial(r.mount)
	if err != nil {
		return err
	}
	defer conn.Close()
	return admin.RestoreTrash.Call(ctx, conn.Ask, request, func(outcomes []admin.Restored) error {
		for _, o := range outcomes {
			switch {
			case o.Error != "":
				r.summary.Failed.Bytes += o.Size
				r.fail(path.Join(names[o.Index], o.Below), errors.New(o.Error))
			case o.Present:
				r.summary.Already.Add(o.Size)
			default:
				r.summary.Done.Add(o.Size)
			}
		}
		return nil
	})
}
