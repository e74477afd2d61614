package main

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/admin/transfer"
	"github.com/scout-archive/scout/internal/admin/transfer/lane"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// maxWorkers leaves a lane for each walker and each mover.
const maxWorkers = lane.MaxLanes / 2

// A treeJob is what cp and cmp do alike.
type treeJob struct {
	verb    string
	options transfer.Options
	counts  transfer.Counts
	began   time.Time

	mu       sync.Mutex // guards the terminal
	out      *output
	progress *cli.Progress
}

func newTreeJob(cmd *cobra.Command) *treeJob {
	j := &treeJob{verb: cmd.Name(), out: newOutput(cmd), began: time.Now(), progress: cli.NewProgress(cmd.Name())}
	j.options.Counts, j.options.Fail = &j.counts, j.fail
	cmd.Flags().IntVar(&j.options.Workers, "workers", min(max(runtime.NumCPU(), 4), 8), "work on `N` batches or chunks at once")
	cmd.Flags().Var(&j.options.Exclude, "exclude", "leave alone, on both sides, what fits a `pattern`; may be repeated")
	cmd.Flags().Var(&j.options.Window, "modify-window", "take times that differ by up to so many `seconds` for the same")
	return j
}

// about names the operand that an error is about.
func (j *treeJob) about(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", j.verb, cli.Quote(name), err)
}

// operands requires the first to exist.
func (j *treeJob) operands(first, second string) (a, b ctl.Operand, err error) {
	if j.options.Workers < 1 || j.options.Workers > maxWorkers {
		return a, b, cli.Usagef("--workers must be from 1 to %d", maxWorkers)
	}
	if a, err = ctl.NewOperand(first); err == nil && !a.Exists() {
		err = syscall.ENOENT
	}
	if err != nil {
		return a, b, j.about(first, err)
	}
	b, err = ctl.NewOperand(second)
	return a, b, j.about(second, err)
}

func (j *treeJob) open(ctx context.Context, first, second ctl.Operand, offline bool, work func(a, b ctl.Side) error) error {
	a, err := first.Open(ctx, 2*j.options.Workers, false)
	if err != nil {
		return j.about(first.Name, err)
	}
	defer a.Close()
	b, err := second.Open(ctx, 2*j.options.Workers, offline)
	if err != nil {
		return j.about(second.Name, err)
	}
	defer b.Close()
	return work(a, b)
}

func (j *treeJob) fail(path string, err error) {
	j.say(func() { cli.Report(os.Stderr, program, j.about(path, err)) })
}

// say prints with the bar out of the way.
func (j *treeJob) say(print func()) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.progress.Clear()
	print()
}

// watch shows the progress of work. The total is what the walk has found so far.
func (j *treeJob) watch(work func() error) error {
	done, ticker := make(chan error), time.NewTicker(200*time.Millisecond)
	defer ticker.Stop()
	go func() { done <- work() }()
	for {
		select {
		case err := <-done:
			j.progress.Clear()
			return err
		case <-ticker.C:
		}
		j.mu.Lock()
		_ = j.out.Flush() // finish meets the same error
		j.progress.Set(ctl.ProgressOf(&j.counts))
		j.mu.Unlock()
	}
}

// finish fails a job that left some file undone, whether or not anyone reads its output.
func (j *treeJob) finish(err error) error {
	if err = j.out.finish(err); err == nil && j.counts.Failed.Load() > 0 {
		return cli.ErrReported
	}
	return err
}

type treeSummary struct {
	Files       uint64  `json:"files"`
	Directories uint64  `json:"directories"`
	Bytes       uint64  `json:"bytes"`
	Failed      uint64  `json:"failed"`
	Seconds     seconds `json:"seconds"`
}

func (j *treeJob) summary() treeSummary {
	n := &j.counts
	return treeSummary{n.Files.Load(), n.Directories.Load(), n.Bytes.Load(), n.Failed.Load(), newSeconds(time.Since(j.began))}
}

func (s treeSummary) String() string {
	return fmt.Sprintf("%s in %s, %s, in %s", cli.Count(s.Files, "file"), cli.Count(s.Directories, "folder"), cli.Bytes(s.Bytes), s.Seconds)
}
