package posix

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// recharge accounts for a change to an inode.
func (o op) recharge(was, is format.Charge) {
	if was == is {
		return
	}
	for i, a := range is.Accounts {
		if a != 0 {
			o.Count(a, is.Use)
		}
		if a := was.Accounts[i]; a != 0 {
			o.Count(a, format.Use{}.Minus(was.Use))
		}
	}
}

// enforce ends every operation. It returns EDQUOT if an account has grown past its limit.
func (o op) enforce() (err error) {
	var l *limits
	for {
		a, growth := o.Uncleared()
		if a == 0 {
			return nil
		}
		if l == nil {
			if l, err = o.limits(); err != nil {
				return err
			}
		}
		if err := o.Reserve(a, growth, l.of(a)); err != nil {
			return err
		}
	}
}

// Checkpoint is that of the Tx, within the limits.
func (o op) Checkpoint() error {
	if err := o.enforce(); err != nil {
		return err
	}
	return o.Tx.Checkpoint()
}

// reserveHoles asks ahead for what filling the mapping's holes will count. A
// write that is refused then changes no byte in place, and waits for no space.
func (m *mapping) reserveHoles() error {
	blocks := m.end - m.start
	for _, e := range m.stored {
		blocks -= max(min(e.End(), m.end), m.start) - min(max(e.Start, m.start), m.end)
	}
	if blocks == 0 {
		return nil
	}
	return m.op.reserveBytes(m.in, blocks*blockSize)
}

// reserveBytes returns EDQUOT unless a file may take that much more.
func (o op) reserveBytes(in *inode, bytes uint64) error {
	l, err := o.limits()
	growth := format.Use{Bytes: int64(min(bytes, format.MaxFileSize))}
	for _, a := range in.Charge(in.ino).Accounts {
		if err == nil && a != 0 {
			err = o.Reserve(a, growth, l.of(a))
		}
	}
	return err
}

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

func (l *limits) describe(a format.Account, use format.Use) (q Quota, exists bool) {
	limit := l.of(a)
	q = Quota{Kind: a.Kind(), Bytes: use.Bytes, Files: use.Files, MaxBytes: limit.Bytes, MaxFiles: limit.Files}
	if q.Kind != format.NamespaceAccount {
		q.ID = uint32(a.ID())
		return q, true
	}
	ns := l.namespaces[format.NamespaceID(a.ID())]
	if ns != nil {
		q.Name, q.Path, q.Counting = ns.Name, ns.Path, !ns.Tagged
	}
	return q, ns != nil
}

// Quotas returns the namespaces, and then the users and the groups that own
// something, have limits of their own, or are the viewer's. It includes every
// change that has finished on any node. Only root is shown others than its own.
func (fs *FS) Quotas(ctx context.Context, viewer Caller) (quotas []Quota, err error) {
	l, err := fs.limits(ctx)
	if err != nil {
		return nil, err
	}
	totals, err := fs.totals(ctx)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(totals, func(_ format.Account, use format.Use) bool { return use == format.Use{} })
	listed := slices.AppendSeq(slices.Collect(maps.Keys(totals)), maps.Keys(l.quotas))
	if viewer.UID != 0 {
		listed = append(listed, format.UserAccount.Account(uint64(viewer.UID)), format.GroupAccount.Account(uint64(viewer.GID)))
	}
	slices.Sort(listed)
	for _, a := range slices.Compact(listed) {
		if q, ok := l.describe(a, totals[a]); ok && viewer.maySee(q) {
			quotas = append(quotas, q)
		}
	}
	rank := func(q Quota) format.AccountKind { return q.Kind % format.NamespaceAccount }
	slices.SortStableFunc(quotas, func(a, b Quota) int { return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.Name, b.Name)) })
	return quotas, nil
}

func (c Caller) maySee(q Quota) bool {
	return c.UID == 0 || q.Kind == format.NamespaceAccount ||
		q.Kind == format.UserAccount && q.ID == c.UID || q.Kind == format.GroupAccount && c.inGroup(q.ID)
}

func (fs *FS) totals(ctx context.Context) (totals map[format.Account]format.Use, err error) {
	if err := fs.node.SyncAll(ctx); err != nil {
		return nil, err
	}
	err = fs.node.Recent(ctx, func(snap node.Snapshot) error {
		totals = map[format.Account]format.Use{}
		return scanShares(snap, format.FirstUseKey(), func(a format.Account, _ format.MemberID, use format.Use) bool {
			totals[a] = totals[a].Plus(use)
			return true
		})
	})
	return totals, err
}

// scanShares passes the members' shares from a key on, until fn returns false.
func scanShares(snap node.Snapshot, from format.Key, fn func(format.Account, format.MemberID, format.Use) bool) error {
	return snap.Scan(from, from.EndOfZone(), func(k format.Key, value []byte) (bool, error) {
		if k.Type != format.TypeUse {
			return true, nil
		}
		use, err := format.ParseUse(value)
		return err == nil && fn(format.Account(k.ID), format.MemberID(k.A), use), err
	})
}

// NamespaceQuota returns the quota of the namespace that holds an inode, if that
// has a limit. It may lag other nodes' changes by a second.
func (fs *FS) NamespaceQuota(ctx context.Context, ino Ino) (q Quota, limited bool, err error) {
	l, err := fs.limits(ctx)
	if err != nil || len(l.Namespaces) == 0 {
		return q, false, err
	}
	var a format.Account
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.load(ino, lock.Read)
		if err == nil {
			a = in.Namespace.Account()
		}
		return err
	})
	if err != nil || l.of(a) == (format.Use{}) {
		return q, false, err
	}
	use, err := fs.node.UseOf(ctx, a)
	q, limited = l.describe(a, use)
	return q, limited, err
}
