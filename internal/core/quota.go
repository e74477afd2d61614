package core

import (
	"context"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/volume/format"
)

type (
	// Purpose is the kind of use that a call is. It picks which permissions of a namespace apply.
	Purpose = posix.Purpose
	// Quota is the use and the limits of a namespace, a user or a group.
	Quota = posix.Quota
)

// The purposes. A call whose context names none is Batch, or on an agent Maintenance.
const (
	Interactive = posix.Interactive
	Batch       = posix.Batch
	// Maintenance is bound by quotas, but by no permission.
	Maintenance = posix.Maintenance
)

// The kinds of quota.
const (
	QuotaUser      = format.UserAccount
	QuotaGroup     = format.GroupAccount
	QuotaNamespace = format.NamespaceAccount
)

// WithPurpose returns a context for calls of one purpose. A File keeps the purpose with which it was opened.
func WithPurpose(ctx context.Context, p Purpose) context.Context { return posix.WithPurpose(ctx, p) }

var purposes = map[Purpose]context.Context{
	Interactive: WithPurpose(context.Background(), Interactive),
	Batch:       WithPurpose(context.Background(), Batch),
	Maintenance: WithPurpose(context.Background(), Maintenance),
}

// bind gives a call the default purpose.
func (c *Client) bind(ctx context.Context) context.Context {
	if _, named := posix.PurposeOf(ctx); named || c.agent != nil {
		return ctx
	}
	return WithPurpose(ctx, Batch)
}

// Permitted returns EACCES if the file's namespace forbids reading its contents
// (MayRead) or writing them (MayWrite). Read and Write check that themselves;
// this lets a program refuse as early as the open.
func (c *Client) Permitted(ctx context.Context, ino Ino, want Permission) error {
	return c.fs.Permitted(c.bind(ctx), ino, want)
}

// Quotas returns the namespaces, and then the users and the groups that own
// something, have limits of their own, or are the viewer's. It includes every
// change that has finished on any node. Only root is shown others than its own.
func (c *Client) Quotas(ctx context.Context, viewer Caller) ([]Quota, error) {
	return c.fs.Quotas(ctx, viewer)
}

// NamespaceQuota returns the quota of the namespace that holds an inode, if that
// has a limit. It may lag other nodes' changes by a second.
func (c *Client) NamespaceQuota(ctx context.Context, ino Ino) (q Quota, limited bool, err error) {
	return c.fs.NamespaceQuota(ctx, ino)
}
