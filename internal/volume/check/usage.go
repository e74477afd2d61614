package check

import (
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A usageCheck verifies that the members' shares of each account add up to what its inodes count.
type usageCheck struct {
	draft    *draft.Draft
	findings *findings

	counted, recorded map[format.Account]format.Usage
}

func newUsageCheck(d *draft.Draft, found *findings) *usageCheck {
	return &usageCheck{draft: d, findings: found, counted: map[format.Account]format.Usage{}, recorded: map[format.Account]format.Usage{}}
}

// parseUsageItem decodes an item of ZoneUsage.
func parseUsageItem(k format.Key, value []byte) (err error) {
	switch a := format.Account(k.ID); {
	case k == format.UntaggedKey(format.NamespaceID(k.A), format.Ino(k.B)):
	case k.Type != format.TypeUsage || a.Kind() == 0:
		err = errUnknown
	case k != a.Key(format.MemberID(k.A)):
		err = errStrayKey
	default:
		_, err = format.ParseUsage(value)
	}
	return err
}

func (c *usageCheck) visit(k format.Key, value []byte) {
	if ino := format.Ino(k.ID); k == draft.InodeKey(ino) {
		if in, err := format.ParseInode(value); err == nil {
			c.count(in.Charge(ino))
		}
		return
	}
	a, member := format.Account(k.ID), format.MemberID(k.A)
	if k != a.Key(member) || a.Kind() == 0 {
		return
	}
	if use, err := format.ParseUsage(value); err == nil {
		c.recorded[a] = c.recorded[a].Plus(use)
	}
	// A new member would take itself to have no share, and overwrite this one.
	if member >= c.draft.State.Commit.NextMember && member != format.Departed {
		c.findings.fault(stageUsage, atVolume("%s has a share of member %d, which has never joined", a, member), "record its use afresh", func() { c.rewriteAccount(a) })
	}
}

func (c *usageCheck) count(charge format.Charge) {
	for _, a := range charge.Accounts {
		if a != 0 {
			c.counted[a] = c.counted[a].Plus(charge.Usage)
		}
	}
}

func (c *usageCheck) finish() {
	accounts := slices.AppendSeq(slices.Collect(maps.Keys(c.counted)), maps.Keys(c.recorded))
	slices.Sort(accounts)
	for _, a := range slices.Compact(accounts) {
		if got, want := c.recorded[a], c.counted[a]; got != want {
			p := atVolume("%s is recorded with %d files of %d bytes, but has %d of %d", a, got.Files, got.Bytes, want.Files, want.Bytes)
			c.findings.fault(stageUsage, p, "correct the totals", func() { c.rewriteAccount(a) })
		}
	}
}

// rewriteAccount replaces all the shares of an account with one. No member is running that could write its own again.
func (c *usageCheck) rewriteAccount(a format.Account) {
	c.draft.Scan(a.Key(format.Departed), func(k format.Key, _ []byte) bool {
		c.draft.Drop(k)
		return true
	})
	if use := c.counted[a]; use != (format.Usage{}) {
		c.draft.Put(a.Key(format.Departed), use.Encode())
	}
}
