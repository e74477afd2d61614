package core

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/posix"
)

type (
	// Search asks for the names at and below a path that pass a Filter.
	Search = posix.Search
	// Filter picks the files that pass all its tests.
	Filter = posix.Filter
	// Times is a range of times.
	Times = search.Times
	// Glob is a shell pattern for one name.
	Glob = search.Glob
	// XattrTest asks for an extended attribute.
	XattrTest = posix.XattrTest
	// Found is a name that passed a Search, or one that could not be looked at.
	Found = posix.Found
	// UsageQuery asks what some trees hold.
	UsageQuery = posix.UsageQuery
	// DiskUsage is the Totals of a file, or of a directory with all below it.
	DiskUsage = posix.Usage
	// Totals is what some files add up to.
	Totals = posix.Totals
)

// Find passes on each name that a search picks, in no set order, until each
// returns an error. It uses an index where that is quicker than a walk, locks no
// inode, and sees every change that any node finished before the call. Of later
// ones it may see some. The Found is valid only until each returns.
func (c *Client) Find(ctx context.Context, q Search, each func(*Found) error) error {
	return c.fs.Find(c.bind(ctx), q, each)
}

// DiskUsage adds up trees as du does, and passes on each directory after all that is
// below it. It sees what Find would.
func (c *Client) DiskUsage(ctx context.Context, q UsageQuery, each func(*DiskUsage) error) error {
	return c.fs.Usage(c.bind(ctx), q, each)
}
