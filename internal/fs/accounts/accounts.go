// Package accounts adds up what users, groups and namespaces use.
//
// Each member keeps its own share of each account in an item that no other member writes,
// so counting a change takes no lock. An account's use is the sum of its shares. Package
// inode charges them. This package reads them, and merges those of members that have left.
package accounts

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Totals returns the use of every account. It includes every change that has finished on any node.
func Totals(ctx context.Context, store *inode.Store) (totals map[format.Account]format.Usage, err error) {
	if err := store.Node.Leader.SyncAll(ctx); err != nil {
		return nil, err
	}
	err = store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		totals = map[format.Account]format.Usage{}
		return scanShares(snap, format.FirstUsageKey(), func(a format.Account, _ format.MemberID, use format.Usage) bool {
			totals[a] = totals[a].Plus(use)
			return true
		})
	})
	return totals, err
}

// scanShares passes the members' shares from a key on, until fn returns false.
func scanShares(snap node.Snapshot, from format.Key, fn func(format.Account, format.MemberID, format.Usage) bool) error {
	return snap.Scan(from, from.EndOfZone(), func(k format.Key, value []byte) (bool, error) {
		if k.Type != format.TypeUsage {
			return true, nil
		}
		use, err := format.ParseUsage(value)
		return err == nil && fn(format.Account(k.ID), format.MemberID(k.A), use), err
	})
}
