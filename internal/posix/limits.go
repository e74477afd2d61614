package posix

import (
	"bytes"
	"context"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// limits is format.Limits, ready for look-ups. It is never changed.
type limits struct {
	format.Limits
	value      []byte // that it was parsed from
	namespaces map[format.NamespaceID]*format.Namespace
	quotas     map[format.Account]format.Use
	// fixed holds the namespaces' folders, and the directories above them.
	fixed   map[Ino]bool
	tagging bool // some namespace is not yet Tagged
	// common is the rights that all namespaces give to both kinds of use.
	common format.Rights
}

func parseLimits(value []byte) (*limits, error) {
	stored, err := format.ParseLimits(value)
	if err != nil {
		return nil, err
	}
	l := &limits{
		Limits: stored, value: value, namespaces: map[format.NamespaceID]*format.Namespace{},
		quotas: map[format.Account]format.Use{}, fixed: map[Ino]bool{}, common: format.AllRights,
	}
	for i := range l.Namespaces {
		ns := &l.Namespaces[i]
		l.namespaces[ns.ID], l.tagging, l.common = ns, l.tagging || !ns.Tagged, l.common&ns.Interactive&ns.Batch
		for _, dir := range ns.Way {
			l.fixed[dir] = true
		}
	}
	for _, q := range l.Quotas {
		l.quotas[q.Account] = q.Max
	}
	return l, nil
}

// of returns an account's limits.
func (l *limits) of(a format.Account) format.Use {
	switch limit, own := l.quotas[a]; {
	case own || a.ID() == 0:
		return limit
	case a.Kind() == format.UserAccount:
		return l.EachUser
	case a.Kind() == format.GroupAccount:
		return l.EachGroup
	}
	return format.Use{}
}

// limits returns those in force at some moment of the call. An operation that
// asks under its locks thus ends before tagging by later limits can take them.
func (fs *FS) limits(ctx context.Context) (*limits, error) {
	value, err := fs.node.Glance(ctx, format.ItemLimits.Key())
	if err != nil {
		return nil, err
	}
	// A cached value is never changed in place, so most often its address tells.
	l := fs.parsedLimits.Load()
	if l != nil && len(value) == len(l.value) && (len(value) == 0 || &value[0] == &l.value[0]) {
		return l, nil
	}
	if l, err = parseLimits(value); err == nil {
		fs.parsedLimits.Store(l)
	}
	return l, err
}

func (o op) limits() (*limits, error) { return o.fs.limits(o.Context()) }

// editLimits must come after all the operation's other locks.
func (o op) editLimits(edit func(*format.Limits)) error {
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

// editNamespace changes the limits durably, unless the namespace has gone.
func (fs *FS) editNamespace(ctx context.Context, id format.NamespaceID, edit func(*format.Limits, *format.Namespace)) error {
	return fs.commitLimits(ctx, func(l *format.Limits) {
		if i := slices.IndexFunc(l.Namespaces, func(ns format.Namespace) bool { return ns.ID == id }); i >= 0 {
			edit(l, &l.Namespaces[i])
		}
	})
}

func (fs *FS) commitLimits(ctx context.Context, edit func(*format.Limits)) error {
	if err := fs.do(ctx, node.Removing, func(o op) error { return o.editLimits(edit) }); err != nil {
		return err
	}
	return fs.node.Sync(ctx)
}

// checkLoose refuses to move or remove a namespace's folder, or a directory above one.
func (o op) checkLoose(in *inode) error {
	if in.Type() != format.Directory {
		return nil
	}
	l, err := o.limits()
	if err == nil && l.fixed[in.ino] {
		return syscall.EBUSY
	}
	return err
}
