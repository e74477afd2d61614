// Diragent is an example of an outside agent. It copies each file that changes
// into a plain directory, releases it, and stages it when any node reads it.
//
//	diragent [-after DURATION] [-etcd URL,...] [-listen ADDRESS] DEVICE DIRECTORY
//
// It uses only the change index, release and stage. It can be killed at any
// moment. It never deletes a copy, and releases a file only once for each change.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/client"
)

const (
	pollInterval = 200 * time.Millisecond
	leaveTimeout = 30 * time.Second
)

func main() {
	var options client.Options
	after := flag.Duration("after", time.Minute, "how long a file must stay unchanged")
	flag.StringVar(&options.Listen, "listen", "", "the `address` at which other nodes reach this one")
	flag.Func("etcd", "the `URLs` of the volume's etcd, with commas between", func(urls string) error {
		options.Etcd.Endpoints = strings.Split(urls, ",")
		return nil
	})
	flag.Parse()
	if flag.NArg() != 2 {
		fmt.Fprintln(os.Stderr, "usage: diragent [flags] DEVICE DIRECTORY")
		flag.PrintDefaults()
		os.Exit(2)
	}
	if err := run(flag.Arg(0), store(flag.Arg(1)), *after, options); err != nil {
		fmt.Fprintln(os.Stderr, "diragent:", err)
		os.Exit(1)
	}
}

func run(device string, copies store, after time.Duration, options client.Options) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	options.Stage = copies.stage
	c, err := client.Join(ctx, device, options)
	if err != nil {
		return err
	}
	err = (&agent{c, copies, after}).follow(ctx)
	if ctx.Err() != nil {
		err = nil
	}
	leaving, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	return errors.Join(err, c.Close(leaving))
}

type agent struct {
	*client.Client
	copies store
	after  time.Duration
}

// follow deals with the changes of contents, until ctx ends or the node fails.
func (a *agent) follow(ctx context.Context) error {
	cursor, err := a.copies.begin(a.VolumeID())
	if err != nil {
		return err
	}
	fmt.Println("ready")
	for {
		next, err := a.pass(ctx, cursor)
		if err != nil {
			return err
		}
		if next == cursor {
			time.Sleep(pollInterval)
			continue
		}
		// The releases become durable before the cursor that has passed them.
		if err := a.Sync(ctx); err != nil {
			return err
		}
		if err := a.copies.saveCursor(a.VolumeID(), next); err != nil {
			return err
		}
		cursor = next
	}
}

// pass goes through a page of changes, up to the first file that is still being written.
func (a *agent) pass(ctx context.Context, cursor client.Cursor) (client.Cursor, error) {
	page, err := a.Changes(ctx, client.Query{Since: cursor, Data: true})
	for _, change := range page.Changes {
		file, err := a.StatIno(ctx, change.Ino)
		if age := time.Since(file.Mtime); err == nil && age >= 0 && age < a.after {
			break
		}
		if err == nil {
			err = a.archive(ctx, &file)
		}
		switch {
		case ctx.Err() != nil || a.Err() != nil:
			return cursor, errors.Join(ctx.Err(), a.Err())
		case errors.Is(err, client.ErrChanged): // it is further on in the index
		case err != nil && !a.isGone(ctx, change.Ino):
			slog.Warn("left online", slog.String("path", change.Path), slog.String("error", err.Error()))
		}
		cursor = change.Cursor
	}
	return cursor, err
}

func (a *agent) isGone(ctx context.Context, ino client.Ino) bool {
	_, err := a.StatIno(ctx, ino)
	return errors.Is(err, fs.ErrNotExist)
}

// archive shows the order that keeps data safe: read one version, make the copy
// durable, and only then vouch for that version.
func (a *agent) archive(ctx context.Context, file *client.Attr) error {
	// The volume takes no outside agent's word for a retained or held file.
	if file.OnlineBytes == 0 || file.OfflineBytes > 0 || file.Retained || file.Held {
		return nil
	}
	f, err := a.OpenVersion(ctx, file.Ino, file.Version)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := a.copies.put(a.copies.path(a.VolumeID(), file.Ino, file.Version), f); err != nil {
		return err
	}
	return a.ReleaseOutside(ctx, file.Ino, file.Version)
}
