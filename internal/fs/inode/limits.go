package inode

import (
	"bytes"
	"context"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Limits is format.Limits, ready for look-ups. It is never changed.
type Limits struct {
	format.Limits
	value          []byte // that it was parsed from
	NamespaceByID  map[format.NamespaceID]*format.Namespace
	QuotaByAccount map[format.Account]format.Usage
	// fixed holds the namespaces' folders, and the directories above them.
	fixed   map[format.Ino]bool
	Tagging bool // some namespace is not yet Tagged
	// common is the rights that all namespaces give to both kinds of use.
	common format.Permissions
}

func parseLimits(value []byte) (*Limits, error) {
	stored, err := format.ParseLimits(value)
	if err != nil {
		return nil, err
	}
	l := &Limits{
		Limits: stored, value: value, NamespaceByID: map[format.NamespaceID]*format.Namespace{},
		QuotaByAccount: map[format.Account]format.Usage{}, fixed: map[format.Ino]bool{}, common: format.AllPermissions,
	}
	for i := range l.Namespaces {
		ns := &l.Namespaces[i]
		l.NamespaceByID[ns.ID], l.Tagging, l.common = ns, l.Tagging || !ns.Tagged, l.common&ns.Interactive&ns.Batch
		for _, dir := range ns.PathDirs {
			l.fixed[dir] = true
		}
	}
	for _, q := range l.Quotas {
		l.QuotaByAccount[q.Account] = q.Max
	}
	return l, nil
}

// Of returns an account's limits.
func (l *Limits) Of(a format.Account) format.Usage {
	switch limit, own := l.QuotaByAccount[a]; {
	case own || a.ID() == 0:
		return limit
	case a.Kind() == format.UserAccount:
		return l.EachUser
	case a.Kind() == format.GroupAccount:
		return l.EachGroup
	}
	return format.Usage{}
}

// AllowsAll reports whether every namespace gives some rights to every purpose.
func (l *Limits) AllowsAll(want format.Permissions) bool { return l.common&want == want }

// Limits returns those in force at some moment of the call. An operation that
// asks under its locks thus ends before tagging by later limits can take them.
func (s *Store) Limits(ctx context.Context) (*Limits, error) {
	value, err := s.Node.GetUnlocked(ctx, format.ItemLimits.Key())
	if err != nil {
		return nil, err
	}
	// A cached value is never changed in place, so most often its address tells.
	l := s.parsedLimits.Load()
	if l != nil && len(value) == len(l.value) && (len(value) == 0 || &value[0] == &l.value[0]) {
		return l, nil
	}
	l, err = parseLimits(value)
	if err == nil {
		s.parsedLimits.Store(l)
	}
	return l, err
}

// Limits returns the namespaces and quotas that bind the operation; see Store.Limits.
func (o Op) Limits() (*Limits, error) { return o.Store.Limits(o.Context()) }

// EditLimits must come after all the operation's other locks.
func (o Op) EditLimits(edit func(*format.Limits)) error {
	key := format.ItemLimits.Key()
	if err := o.Lock(key, lock.Write); err != nil {
		return err
	}
	value, _, err := o.Get(key)
	if err != nil {
		return err
	}
	l, err := format.ParseLimits(value)
	if err != nil {
		return err
	}
	before := l.Encode()
	edit(&l)
	if after := l.Encode(); !bytes.Equal(before, after) {
		o.Put(key, after)
	}
	return nil
}

// CommitLimits changes the limits durably. It may call edit more than once.
func (s *Store) CommitLimits(ctx context.Context, edit func(*format.Limits)) error {
	if err := s.Do(ctx, node.Removing, func(o Op) error { return o.EditLimits(edit) }); err != nil {
		return err
	}
	return s.Node.Commits.Sync(ctx)
}

// CheckNotOnNamespacePath refuses to move or remove a namespace's folder, or a directory above one.
func (o Op) CheckNotOnNamespacePath(in *Inode) error {
	if in.Type() != format.Directory {
		return nil
	}
	l, err := o.Limits()
	if err == nil && l.fixed[in.Ino] {
		return syscall.EBUSY
	}
	return err
}
