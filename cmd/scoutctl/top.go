package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

const (
	// topTimeout keeps a silent node from holding up the screen.
	topTimeout = 2 * time.Second
	// archiveEvery spares the agent: to measure its backlog costs more than all the rest.
	archiveEvery   = 3 * time.Second
	archiveTimeout = 5 * time.Second
)

type watching struct {
	out      encoder[frame]
	interval cli.Duration
	count    uint
}

func topCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top MOUNT",
		Short: "Watch nodes, rates, tiers and queues, and who waits for what",
		Long: `Watch each node's rates, the tiers, the queues, and who waits for which lock or
file. Type q to quit. It takes no lock, so it works on a volume that is stuck.

With --json, or if the output is not a terminal, it prints one reading after
one interval; --count asks for more.`,
		Example: `  scoutctl top /mnt/scout
  scoutctl top --json --count 0 --interval 10s /mnt/scout`,
		Args: cli.Args("MOUNT"),
	}
	w := &watching{out: encoderOn[frame](newOutput(cmd)), interval: cli.Duration{Value: time.Second, Least: 100 * time.Millisecond}}
	cmd.Flags().Var(&w.interval, "interval", "the time between readings")
	cmd.Flags().UintVar(&w.count, "count", 0, "print `N` readings one below the other; 0 for no end")
	cmd.RunE = onMount(func(ctx context.Context, conn *socket.Conn) error {
		ctx, stop := signal.NotifyContext(untilClosed(ctx), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
		defer stop()
		if !cmd.Flags().Changed("count") {
			w.count = 1
			if !w.out.json && cli.IsTerminal(os.Stdout) {
				return w.live(ctx, conn)
			}
		}
		return w.out.finish(w.print(ctx, conn))
	})
	return cmd
}

var errEnough = errors.New("enough readings")

func (w *watching) print(ctx context.Context, conn *socket.Conn) error {
	var printed uint
	err := w.read(ctx, conn, func(f *frame) error {
		switch {
		case f.first:
			return nil
		case w.out.json:
			_ = w.out.encode(*f) // Flush meets the same error
		default:
			_ = w.out.writeLines(append(f.lines(cli.OutputWidth(), -1), ""))
		}
		printed++
		if printed == w.count {
			return errEnough
		}
		return w.out.Flush()
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

func (w *watching) live(ctx context.Context, conn *socket.Conn) error {
	ctx, quit := context.WithCancel(ctx)
	pictures := make(chan cli.Renderer)
	var reading errgroup.Group
	reading.Go(func() error {
		defer close(pictures)
		return w.read(ctx, conn, func(f *frame) error {
			select {
			case pictures <- f.lines:
			case <-ctx.Done():
			}
			return nil
		})
	})
	err := cli.Watch(ctx, pictures)
	quit()
	return cmp.Or(reading.Wait(), err)
}

// read passes on a frame at once, and then after each interval. The end of ctx is no error.
func (w *watching) read(ctx context.Context, conn *socket.Conn, each func(*frame) error) error {
	var last *reading
	for {
		next, err := takeReading(ctx, conn, last)
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		if err := each(newFrame(last, next)); err != nil {
			return err
		}
		last = next
		select {
		case <-time.After(w.interval.Value):
		case <-ctx.Done():
			return nil
		}
	}
}

// A reading is the volume at about one moment.
type reading struct {
	at, archiveAt time.Time
	cluster       *controlpb.ClusterView
	activity      *controlpb.ActivityView
	archive       *controlpb.ArchiveView
}

func takeReading(ctx context.Context, conn *socket.Conn, last *reading) (*reading, error) {
	r := &reading{at: time.Now(), archiveAt: time.Now()}
	var asking errgroup.Group
	asking.Go(func() (err error) {
		r.cluster, err = ctl.View(ctx, conn.ViewCluster, topTimeout, 0)
		return err
	})
	asking.Go(func() (err error) {
		r.activity, err = ctl.View(ctx, conn.ViewActivity, topTimeout, 0)
		return err
	})
	var err error
	if last != nil && time.Since(last.archiveAt) < archiveEvery {
		r.archive, r.archiveAt = last.archive, last.archiveAt
	} else {
		r.archive, err = ctl.View(ctx, conn.ViewArchive, archiveTimeout, archiveEvery)
		r.archiveAt = time.Now()
	}
	return r, cmp.Or(asking.Wait(), err)
}
