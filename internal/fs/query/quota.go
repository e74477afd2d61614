package query

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/fs/accounts"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Quota is the use and the limits of a namespace, a user or a group.
type Quota struct {
	Kind format.AccountKind
	// ID is a user's or a group's; Name and Path are a namespace's.
	ID         uint32
	Name, Path string
	// Counting is set while a new namespace's files are still being counted.
	Counting     bool
	Bytes, Files int64
	// MaxBytes and MaxFiles are 0 where there is no limit.
	MaxBytes, MaxFiles int64
}

func describeQuota(l *inode.Limits, a format.Account, use format.Usage) (q Quota, exists bool) {
	limit := l.Of(a)
	q = Quota{Kind: a.Kind(), Bytes: use.Bytes, Files: use.Files, MaxBytes: limit.Bytes, MaxFiles: limit.Files}
	if q.Kind != format.NamespaceAccount {
		q.ID = uint32(a.ID())
		return q, true
	}
	ns := l.NamespaceByID[format.NamespaceID(a.ID())]
	if ns != nil {
		q.Name, q.Path, q.Counting = ns.Name, ns.Path, !ns.Tagged
	}
	return q, ns != nil
}

// Quotas returns the namespaces, and then the users and the groups that own
// something, have limits of their own, or are the caller's. It includes every
// change that has finished on any node. Only root is shown others than its own.
func (v View) Quotas(ctx context.Context) (quotas []Quota, err error) {
	if err := v.actor.Check(); err != nil {
		return nil, err
	}
	l, err := v.store.Limits(ctx)
	if err != nil {
		return nil, err
	}
	totals, err := accounts.Totals(ctx, v.store)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(totals, func(_ format.Account, use format.Usage) bool { return use == format.Usage{} })
	listed := slices.AppendSeq(slices.Collect(maps.Keys(totals)), maps.Keys(l.QuotaByAccount))
	if v.actor.UID != 0 {
		listed = append(listed, format.UserAccount.Account(uint64(v.actor.UID)), format.GroupAccount.Account(uint64(v.actor.GID)))
	}
	slices.Sort(listed)
	for _, a := range slices.Compact(listed) {
		if q, ok := describeQuota(l, a, totals[a]); ok && maySee(v.actor.Caller, q) {
			quotas = append(quotas, q)
		}
	}
	rank := func(q Quota) format.AccountKind { return q.Kind % format.NamespaceAccount }
	slices.SortStableFunc(quotas, func(a, b Quota) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Name, b.Name)) })
	return quotas, nil
}

func maySee(c inode.Caller, q Quota) bool {
	return c.UID == 0 || q.Kind == format.NamespaceAccount ||
		q.Kind == format.UserAccount && q.ID == c.UID || q.Kind == format.GroupAccount && c.InGroup(q.ID)
}

// NamespaceQuota returns the quota of the namespace that holds an inode, if that
// has a limit. It may lag other nodes' changes by a second.
func (v View) NamespaceQuota(ctx context.Context, ino format.Ino) (q Quota, limited bool, err error) {
	if err := v.actor.Check(); err != nil {
		return q, false, err
	}
	l, err := v.store.Limits(ctx)
	if err != nil || len(l.Namespaces) == 0 {
		return q, false, err
	}
	var a format.Account
	err = v.store.DoAs(ctx, v.actor, node.Reading, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err == nil {
			a = in.Namespace.Account()
		}
		return err
	})
	if err != nil || l.Of(a) == (format.Usage{}) {
		return q, false, err
	}
	use, err := v.store.Node.UsageOf(ctx, a)
	q, limited = describeQuota(l, a, use)
	return q, limited, err
}
