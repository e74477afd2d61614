package main

import (
	"cmp"
	"fmt"
	"io"
	"iter"
	"os"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/filelist"
)

// pathFlags say which files a command is about.
type pathFlags struct {
	recursive, nul bool
	list           string
	bar            *cli.Progress

	cmd *cobra.Command
	// exists, if set, stands in for lstat where a line of the list could mean two files.
	exists func(name string) bool
	lines  recentLines
	misses filelist.NearMisses
}

func newPathFlags(cmd *cobra.Command) *pathFlags {
	p := &pathFlags{cmd: cmd, bar: cli.NewProgress(cmd.Name())}
	flags := cmd.Flags()
	flags.BoolVarP(&p.recursive, "recursive", "r", false, "include everything below directories")
	flags.StringVar(&p.list, "files-from", "", "read paths from this `file`, one a line; - is standard input")
	flags.BoolVarP(&p.nul, "null", "0", false, "paths in that file end with NUL, as from find -print0")
	return p
}

// openList checks the command line, and opens the list of --files-from, or else an empty one.
func (p *pathFlags) openList(args []string) (io.ReadCloser, error) {
	if len(args) == 0 && p.list == "" {
		return nil, cli.Usagef("missing PATH")
	}
	if p.nul && p.list == "" {
		return nil, cli.Usagef("-0 needs --files-from")
	}
	return openInput(cmp.Or(p.list, os.DevNull))
}

// run applies a job to the arguments and then to the list. It reports each file
// that fails, and goes on.
func (p *pathFlags) run(cmd *cobra.Command, args []string, job ctl.Job) error {
	list, err := p.openList(args)
	if err != nil {
		return err
	}
	defer list.Close()
	return p.runOn(cmd, p.names(args, list), job)
}

// runWithSummary is run, with progress shown on a terminal, and a summary at the end.
func (p *pathFlags) runWithSummary(cmd *cobra.Command, args []string, job ctl.Job, words summaryWords) error {
	list, err := p.openList(args)
	if err != nil {
		return err
	}
	defer list.Close()
	job.Summary = &ctl.Summary{}
	outcome := p.runOn(cmd, p.names(args, list), p.withBar(job))
	return words.conclude(*job.Summary, outcome)
}

func (p *pathFlags) runOn(cmd *cobra.Command, names iter.Seq2[string, error], job ctl.Job) error {
	defer p.bar.Clear()
	var outcome error
	job.Recursive = p.recursive
	job.Failed = func(path string, err error) {
		p.report(path, err)
		outcome = cli.ErrReported
	}
	job.Notice = func(text string) {
		p.bar.Clear()
		cli.Report(os.Stderr, program, fmt.Errorf("%s: %s", verb(cmd), text))
	}
	if err := job.Run(cmd.Context(), names); unlessClosed(err) != nil {
		return fmt.Errorf("%s: %w", verb(cmd), err)
	}
	return outcome
}

// withBar has a job show its progress on a terminal.
func (p *pathFlags) withBar(job ctl.Job) ctl.Job {
	if cli.IsTerminal(os.Stderr) {
		job.Progress = func(at *controlpb.Progress) {
			p.bar.Set(at.DoneBytes, at.Bytes, fmt.Sprintf("%d of %d files, %s of %s",
				at.DoneFiles, at.Files, cli.Bytes(at.DoneBytes), cli.Bytes(at.Bytes)))
		}
	}
	return job
}

// openInput opens a file, or standard input for "-".
func openInput(name string) (io.ReadCloser, error) {
	if name == "-" {
		return io.NopCloser(os.Stdin), nil
	}
	return os.Open(name)
}

// movesFiles completes a command that has no flags but those for paths.
func movesFiles(v controlpb.Verb, cmd *cobra.Command) *cobra.Command {
	paths := newPathFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return paths.run(cmd, args, paths.withBar(ctl.Job{Verb: v}))
	}
	return cmd
}
