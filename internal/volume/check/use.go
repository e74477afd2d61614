package check

import (
	"maps"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A useCheck verifies that the members' shares of each account add up to what its inodes count.
type useCheck struct {
	*checker
	counted, recorded map[format.Account]format.Use
}

func (c *checker) newUseCheck() *useCheck {
	return &useCheck{c, map[format.Account]format.Use{}, map[format.Account]format.Use{}}
}

// parseUseItem decodes an item of ZoneUse.
func parseUseItem(k format.Key, value []byte) (err error) {
	switch a := format.Account(k.ID); {
	case k == format.UntaggedKey(format.NamespaceID(k.A), format.Ino(k.B)):
	case k.Type != format.TypeUse || a.Kind() == 0:
		err = errUnknown
	case k != a.Key(format.MemberID(k.A)):
		err = errStrayKey
	default:
		_, err = format.ParseUse(value)
	}
	return err
}

func (c *useCheck) visit(k format.Key, value []byte) {
	if ino := format.Ino(k.ID); k == inodeKey(ino) {
		if in, err := format.ParseInode(value); err == nil {
			c.count(in.Charge(ino))
		}
		return
	}
	a, member := format.Account(k.ID), format.MemberID(k.A)
	if k != a.Key(member) || a.Kind() == 0 {
		return
	}
	if use, err := format.ParseUse(value); err == nil {
		c.recorded[a] = c.recorded[a].Plus(use)
	}
	// A new member would take itself to have no share, and overwrite this one.
	if member >= c.state.Commit.NextMember && member != format.Departed {
		c.fault(stageUse, atVolume("%s has a share of member %d, which has never joined", a, member), "record its use afresh", func() { c.restate(a) })
	}
}

func (c *useCheck) count(charge format.Charge) {
	for _, a := range charge.Accounts {
		if a != 0 {
			c.counted[a] = c.counted[a].Plus(charge.Use)
		}
	}
}

func (c *useCheck) finish() {
	accounts := slices.AppendSeq(slices.Collect(maps.Keys(c.counted)), maps.Keys(c.recorded))
	slices.Sort(accounts)
	for _, a := range slices.Compact(accounts) {
		if got, want := c.recorded[a], c.counted[a]; got != want {
			p := atVolume("%s is recorded with %d files of %d bytes, but has %d of %d", a, got.Files, got.Bytes, want.Files, want.Bytes)
			c.fault(stageUse, p, "correct the totals", func() { c.restate(a) })
		}
	}
}

// restate replaces all the shares of an account with one. No member is running that could write its own again.
func (c *useCheck) restate(a format.Account) {
	c.scan(a.Key(format.Departed), func(k format.Key, _ []byte) bool {
		c.drop(k)
		return true
	})
	if use := c.counted[a]; use != (format.Use{}) {
		c.put(a.Key(format.Departed), use.Encode())
	}
}
