package core

import (
	"context"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/volume/format"
)

type (
	// NewFile is an inode of any type, with all that it will hold.
	NewFile = posix.NewFile
	// Meta is the owner, times and xattrs of a NewFile.
	Meta = posix.Meta
	// Xattr is an extended attribute or an ACL.
	Xattr = format.Xattr
	// Made is the outcome for one NewFile.
	Made = posix.Made
	// Proxy is what only scoutd needs, to copy files for a user.
	Proxy = posix.Proxy
)

const (
	// MaxBatchData is the most Data in a NewFile.
	MaxBatchData = posix.MaxBatchData
	// KeepID, as a user or a group of a Meta, leaves the one that the file would have.
	KeepID = posix.KeepID
)

// MakeBatch makes files of any type in one directory, several times faster than
// a call for each, and returns their outcomes in order. Each file appears with
// its contents and attributes or not at all, also across a crash, and a failure
// of one spares the others. They are durable after Sync.
//
// Unlike other calls, it checks the caller's permission on the directory, and
// gives EPERM for an owner, a device or an xattr that the caller could not set.
func (c *Client) MakeBatch(ctx context.Context, who Caller, dir Ino, files []NewFile) []Made {
	return c.fs.MakeBatch(c.bind(ctx), who, dir, files)
}

// Proxy returns a proxy for a user, which works until ctx ends.
func (c *Client) Proxy(ctx context.Context, who Caller) *Proxy { return c.fs.Proxy(c.bind(ctx), who) }

// Outdate makes this node's mount drop what its kernel has cached of an inode.
// Whoever changes one beside the mount calls it, since no lock changes hands.
func (c *Client) Outdate(ino Ino) { c.node.Outdate(ino) }
