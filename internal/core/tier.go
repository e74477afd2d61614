package core

import (
	"context"

	"github.com/scout-archive/scout/internal/posix"
)

// A Copy is all of a file's contents, in one repo.
type Copy = posix.Copy

type (
	// An Assessment is the condition of a file's copies.
	Assessment = posix.Assessment
	// Damage says what the damage to objects means for a file.
	Damage = posix.Damage
)

// The kinds of Damage.
const (
	DamageDegraded   = posix.DamageDegraded
	DamageCopiesLost = posix.DamageCopiesLost
	DamageDataLost   = posix.DamageDataLost
)

// Archive has the agent give files the copies that their rules ask for, whatever
// the delay, and returns once those are durable and recorded. There is one entry
// of failures for each inode; nil means that it has its copies. With no agent
// running, err is ErrNoAgent.
func (c *Client) Archive(ctx context.Context, inos []Ino) (failures []error, err error) {
	return c.askForEach(ctx, verbArchive, inos, 0)
}

// Copies returns the whole copies of a file's current contents.
func (c *Client) Copies(ctx context.Context, ino Ino) ([]Copy, error) { return c.fs.Copies(ctx, ino) }

// StageFiles has the agents bring files online, in the order in which the archive
// holds them. Its results are like those of Archive.
func (c *Client) StageFiles(ctx context.Context, inos []Ino) (failures []error, err error) {
	return c.StageEitherWay(ctx, inos, c.stageFromRepos)
}

func (c *Client) stageFromRepos(ctx context.Context, inos []Ino) (failures []error, err error) {
	status, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	if agents := len(status.Agents()); agents > 1 {
		return c.stageAmong(ctx, agents, inos)
	}
	return c.askForEach(ctx, verbStageFiles, inos, 0)
}

// AwaitOnline has the agent stage all of a file. With no agent running, it waits for one.
// It is for an open, and so gives ESTALE if the file is removed while it waits for its turn.
func (c *Client) AwaitOnline(ctx context.Context, ino Ino) error {
	return c.fs.AwaitOnline(context.WithValue(ctx, openingKey{}, true), ino)
}

// Stage is how an agent brings a range online, with bytes that it has verified.
// The range starts on a block, and ends on one or at the end of the file. Parts
// of it that are not offline are left alone.
func (c *Client) Stage(ctx context.Context, ino Ino, version DataVersion, p []byte, offset uint64) error {
	return c.fs.Stage(ctx, ino, version, p, offset)
}

// ReadingAhead returns a context under which Stage gives ENOSPC at once, rather than wait for room.
func ReadingAhead(ctx context.Context) context.Context {
	return posix.WithStageReason(ctx, posix.ToReadAhead)
}

// StagingReserve returns how many bytes of the data region only staging for a
// reader may use. Usage counts them as free while they are. It takes no lock.
func (c *Client) StagingReserve(ctx context.Context) (uint64, error) {
	blocks, err := c.node.StagingReserve(ctx)
	return blocks * BlockSize, err
}

// Capacity returns the most bytes of data that can be online for good: the data region, less the staging reserve.
func (c *Client) Capacity(ctx context.Context) (uint64, error) {
	usage, err := c.Usage(ctx)
	if err != nil {
		return 0, err
	}
	reserve, err := c.StagingReserve(ctx)
	return usage.Data.Total - reserve, err
}

// SetConfig stores a configuration durably, as UTF-8 with LF line ends. It
// refuses one that is not valid, or that drops a repo that holds copies. It does
// not prepare new repos; archive.Configure does both.
func (c *Client) SetConfig(ctx context.Context, raw []byte) error { return c.fs.Reconfigure(ctx, raw) }

// CheckConfig returns the error that SetConfig would, and stores nothing.
func (c *Client) CheckConfig(ctx context.Context, raw []byte) error {
	return c.fs.CheckConfig(ctx, raw)
}
