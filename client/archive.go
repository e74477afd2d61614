package client

import (
	"cmp"
	"context"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Archive has scoutd archive give files the copies that their rules ask for,
// whatever the delay, and returns once those are durable. If only some of the
// files fail, the error is a [*BatchError]. With no such agent it is [ErrNoAgent].
func (c *Client) Archive(ctx context.Context, inos ...Ino) error {
	return c.askAgent(ctx, "archive", inos, c.member.Agents.Archive)
}

// Stage has the agents bring files online, and returns once they are. One call
// for many files is quickest, as they are read in the order of the archive. Its
// errors are like those of Archive.
func (c *Client) Stage(ctx context.Context, inos ...Ino) error {
	return c.askAgent(ctx, "stage", inos, c.member.Agents.StageFiles)
}

func (c *Client) askAgent(ctx context.Context, op string, inos []Ino, ask func(context.Context, []format.Ino) ([]error, error)) error {
	numbers := make([]format.Ino, len(inos))
	for i, ino := range inos {
		numbers[i] = format.Ino(ino)
	}
	var failed BatchError
	err := c.do(ctx, func(ctx context.Context) error {
		failures, err := ask(ctx, numbers)
		for i, failure := range failures {
			if failure != nil {
				failed.add(i, len(inos), pathError(op, inodeName(inos[i]), publicError(ctx, failure)))
			}
		}
		return err
	})
	return cmp.Or(err, failed.orNil())
}

// Release frees the blocks of a file that has a copy in the volume's repos, and
// leaves it offline. Its times, size and version stay as they are. It fails with
// [ErrChanged], [ErrNoCopy] or [ErrPinned].
//
// The copy is first confirmed in its repo, and read back if it never has been. An
// agent does that. With none running this node does, and must then reach the repo.
func (c *Client) Release(ctx context.Context, ino Ino, version DataVersion) error {
	return c.release(ctx, ino, version, func(ctx context.Context, ino format.Ino, version format.DataVersion) error {
		file := []format.Label{{Ino: ino, Version: version}}
		return archive.Release(ctx, c.member, file, false, func(_ int, refusal error) error { return refusal })
	})
}

// ReleaseOutside is Release for an outside agent: a program that keeps copies of
// its own. The caller vouches that it has read all of the version through
// [Client.OpenVersion], and that this copy is durable. Scout cannot check that,
// and frees what may be the only other one.
//
// From then on, whoever needs the data waits for a node with [Options.Stage]. The
// copy must be kept until OpenVersion gives [ErrChanged] or [fs.ErrNotExist]: a
// file that has been deleted may still be open. Keep it some days longer if it can
// be, as a recovery can go back to that version. If the volume's repos have the
// version too, or get it later, they serve its readers instead.
//
// A retained or held file gives [syscall.EPERM]. Only a copy in a repo can stand in for its data.
func (c *Client) ReleaseOutside(ctx context.Context, ino Ino, version DataVersion) error {
	return c.release(ctx, ino, version, c.member.Catalog.Residency.ReleaseOutside)
}

func (c *Client) release(ctx context.Context, ino Ino, version DataVersion, how func(context.Context, format.Ino, format.DataVersion) error) error {
	return pathError("release", inodeName(ino), c.do(ctx, func(ctx context.Context) error {
		return how(ctx, format.Ino(ino), format.DataVersion(version))
	}))
}
