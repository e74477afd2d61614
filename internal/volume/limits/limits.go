// Package limits works out the namespaces and quotas that a volume stores for a
// configuration.
//
// Applying a configuration and repairing a volume both use it, so they cannot disagree. It
// does no I/O and cannot fail: the configuration has been validated when it was parsed.
package limits

import (
	"slices"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/format"
)

var rightsByName = map[string]format.Permissions{
	"rm": format.ReadMeta, "wm": format.WriteMeta, "rd": format.ReadData,
	"wd": format.WriteData, "ud": format.UnlinkData, "td": format.TruncateData,
}

func rightsOf(names []string) (rights format.Permissions) {
	for _, name := range names {
		rights |= rightsByName[name]
	}
	return rights
}

func useOf(l config.Limit) format.Usage { return format.Usage{Bytes: l.MaxBytes, Files: l.MaxFiles} }

// FromConfig returns what a volume would store for a configuration, with 0 for the id of each namespace.
func FromConfig(c *config.Config) (l format.Limits) {
	Update(&l, c, func() format.NamespaceID { return 0 })
	return l
}

// Update makes a volume's limits those of a configuration. A namespace keeps
// its id, and so its tags and its use, for as long as it keeps its path. newID is called
// for each other namespace.
func Update(l *format.Limits, c *config.Config, newID func() format.NamespaceID) {
	old := l.Namespaces
	l.Namespaces, l.Quotas = nil, nil
	quota := func(a format.Account, limit config.Limit) {
		l.Quotas = append(l.Quotas, format.Quota{Account: a, Max: useOf(limit)})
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
			// A right has gone, and a kernel could still serve from its cache what is now forbidden.
			l.Revision++
		}
		ns.Name, ns.Interactive, ns.Batch = want.Name, interactive, rightsOf(want.Batch)
		ns.Retain, ns.RetainAfter = want.Retain, want.RetainAfter
		l.Namespaces = append(l.Namespaces, ns)
		quota(ns.ID.Account(), config.Limit{MaxBytes: want.MaxBytes, MaxFiles: want.MaxFiles})
	}
	for _, q := range c.Quotas.Users.Listed {
		quota(format.UserAccount.Account(uint64(q.ID)), q.Limit)
	}
	for _, q := range c.Quotas.Groups.Listed {
		quota(format.GroupAccount.Account(uint64(q.ID)), q.Limit)
	}
	l.EachUser, l.EachGroup = useOf(c.Quotas.Users.Default), useOf(c.Quotas.Groups.Default)
}
