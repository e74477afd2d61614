package core

import (
	"context"

	"github.com/scout-archive/scout/internal/posix"
)

// A TrashEntry is contents that had a copy when they were deleted or overwritten.
type TrashEntry = posix.TrashEntry

// ErrNotInTrash means that contents have expired, or have been restored.
var ErrNotInTrash = posix.ErrNotInTrash

// Trash passes all that can be restored, oldest first, a page at a time.
func (c *Client) Trash(ctx context.Context, each func([]TrashEntry) error) error {
	return c.fs.Trash(ctx, each)
}

// Restore makes a new, offline file of an entry, and takes that out of the
// trash. It moves no data and needs no agent. It returns EEXIST if the name is taken.
// It needs the permissions to create a file there, and to read it if it leaves a namespace.
func (c *Client) Restore(ctx context.Context, e *TrashEntry, to Place) (Attr, error) {
	return c.fs.Restore(c.bind(ctx), e, to)
}
