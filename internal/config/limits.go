package config

import (
	"slices"

	"github.com/scout-archive/scout/internal/format"
)

// rightsOf relies on permissions being in the order of the bits.
func rightsOf(names []string) (rights format.Rights) {
	for _, name := range names {
		rights |= 1 << slices.Index(permissions, name)
	}
	return rights
}

func (l Limit) use() format.Use { return format.Use{Bytes: l.MaxBytes, Files: l.MaxFiles} }

// Limits returns what a volume would store for the configuration, with 0 for the id of each namespace.
func (c *Config) Limits() (l format.Limits) {
	c.Replan(&l, func() format.NamespaceID { return 0 })
	return l
}

// Replan makes a volume's limits those of the configuration. A namespace keeps
// its id, and so its tags and its use, for as long as it keeps its path.
func (c *Config) Replan(l *format.Limits, newID func() format.NamespaceID) {
	old := l.Namespaces
	l.Namespaces, l.Quotas = nil, nil
	quota := func(a format.Account, limit Limit) {
		l.Quotas = append(l.Quotas, format.Quota{Account: a, Max: limit.use()})
	}
	for _, want := range c.Namespaces {
		ns := format.Namespace{Path: want.Path}
		if at := slices.IndexFunc(old, func(was format.Namespace) bool { return was.Path == want.Path }); at >= 0 {
			ns = old[at]
		} else {
			ns.ID = newID()
		}
		interactive := rightsOf(want.Interactive)
		if ns.Interactive&^interactive != 0 {
			l.Revision++
		}
		ns.Name, ns.Interactive, ns.Batch = want.Name, interactive, rightsOf(want.Batch)
		l.Namespaces = append(l.Namespaces, ns)
		quota(ns.ID.Account(), Limit{want.MaxBytes, want.MaxFiles})
	}
	for _, q := range c.Quotas.Users.Listed {
		quota(format.UserAccount.Account(uint64(q.ID)), q.Limit)
	}
	for _, q := range c.Quotas.Groups.Listed {
		quota(format.GroupAccount.Account(uint64(q.ID)), q.Limit)
	}
	l.EachUser, l.EachGroup = c.Quotas.Users.Default.use(), c.Quotas.Groups.Default.use()
}
