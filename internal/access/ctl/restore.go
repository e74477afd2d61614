package ctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"path"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// restoreBytes bounds the paths in one request, each of which reads the whole trash.
const restoreBytes = 1 << 20

// A Restore brings files back from the trash. It sends neighbouring paths of one mount together.
type Restore struct {
	Recursive bool
	// ID picks one entry of the trash. Without it, each path gets its newest.
	ID string
	// To, if set, is the user's path to which the one file or tree goes.
	To string
	// Failed gets each path that could not be restored.
	Failed func(path string, err error)
	// Burst is told, for a tree, of the moment before its last burst of deletions, and how many of those were of younger names.
	Burst func(path string, before time.Time, younger uint64)
	// Summary is added to as the work goes on.
	Summary Summary

	// These are what has yet to be sent.
	mount        fusedev.Info
	names, paths []string // as the user gave them, and from the root of the volume
	size         int
}

// Run goes through the names in order.
func (r *Restore) Run(ctx context.Context, names iter.Seq2[string, error]) error {
	for name, err := range names {
		if err != nil {
			return errors.Join(r.send(ctx), err)
		}
		mount, inVolume, err := LocateAbsent(name)
		if err != nil {
			r.fail(name, err)
			continue
		}
		if mount.Dir != r.mount.Dir || r.size > restoreBytes {
			if err := r.send(ctx); err != nil {
				return err
			}
		}
		r.mount = mount
		r.names, r.paths = append(r.names, name), append(r.paths, inVolume)
		r.size += len(inVolume) + 8
	}
	return r.send(ctx)
}

// LocateDestination returns the path from the root for the value of --to, which must lie in a mount. It is never empty.
func LocateDestination(in fusedev.Info, to string) (string, error) {
	mount, inVolume, err := LocateAbsent(to)
	if err != nil || mount.Dir != in.Dir {
		return "", fmt.Errorf("--to %s: %w", cli.Quote(to), cmp.Or(err, errors.New("not in the same mount")))
	}
	return cmp.Or(inVolume, "."), nil
}

func (r *Restore) fail(name string, err error) {
	r.Summary.Failed.Files++
	r.Failed(name, err)
}

func (r *Restore) send(ctx context.Context) error {
	names, request := r.names, &controlpb.RestoreRequest{Paths: r.paths, Recursive: r.Recursive, Id: r.ID}
	r.names, r.paths, r.size = nil, nil, 0
	if len(names) == 0 {
		return nil
	}
	if r.To != "" {
		var err error
		request.To, err = LocateDestination(r.mount, r.To)
		if err != nil {
			return err
		}
	}
	conn, err := socket.Dial(r.mount)
	if err != nil {
		return err
	}
	defer conn.Close()
	return rpc.Each(ctx, conn.RestoreTrash, request, func(batch *controlpb.RestoredBatch) error {
		if b := batch.Burst; b != nil {
			r.Burst(names[b.Index], rpc.Time(b.Before), b.Younger)
		}
		for _, f := range batch.Files {
			switch {
			case f.Failure != nil:
				r.Summary.Failed.Bytes += f.Size
				r.fail(path.Join(names[f.Index], f.Below), f.Failure)
			case f.Present:
				r.Summary.Already.Add(f.Size)
			default:
				r.Summary.Done.Add(f.Size)
			}
		}
		return nil
	})
}
