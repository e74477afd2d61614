package check

import (
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A historyCheck verifies what format.FeatureHistory adds: that each state with a lost name has the item
// that leads to it, and no other does. It takes part in both scans of the crossCheck whose sums it shares.
type historyCheck struct {
	draft    *draft.Draft
	findings *findings
	sums     *impliedSums
}

func isHistoryItem(k format.Key) bool {
	item := format.VolumeItem(k.ID)
	return k.Zone == format.ZoneHistory || k.Zone == format.ZoneVolume && (item == format.ItemHistory || item == format.ItemSnapshots)
}

// parseHistoryItem is inodeCheck's part.
func (c *inodeCheck) parseHistoryItem(k format.Key, value []byte) (err error) {
	if k.Zone == format.ZoneHistory {
		// A new file with the number of a deleted one would inherit its past.
		c.counters.checkNumber(Problem{Ino: format.Ino(k.ID), Fault: "inode"}, k.ID)
		c.counters.checkSeq(format.Ino(k.ID), k.Until())
	}
	switch {
	case k == format.ItemHistory.Key():
		_, err = format.ParseHistoryReach(value)
	case k.Zone == format.ZoneVolume:
		_, err = format.ParseSnapshot(k, value)
	case k.Type == format.TypePastState:
		_, err = format.ParsePastState(k, value)
	case k.Type == format.TypePastXattr:
		_, err = format.ParsePastXattr(value)
	case k.Type == format.TypePastName:
		_, err = format.ParsePastName(k, value)
	default:
		err = errUnknown
	}
	return err
}

func (c *historyCheck) visit(k format.Key, value []byte) {
	switch {
	case !isHistoryItem(k):
	case !c.draft.Super.Features.Has(format.FeatureHistory):
		if !c.sums.auditing {
			c.fault(atVolume("item %s needs the feature %s, which the volume lacks", k, format.FeatureHistory), "drop it", func() { c.draft.Drop(k) })
		}
	case k.Zone != format.ZoneHistory:
	case k.Type == format.TypePastState:
		if s, err := format.ParsePastState(k, value); err == nil && s.Lost.Dir != 0 {
			c.wantName(c.draft.Super.NameKey.PastName(&s))
		}
	case k.Type == format.TypePastName:
		if name, err := format.ParsePastName(k, value); err == nil && c.sums.have(k, pastNameDigest(name)) {
			c.auditName(k, name)
		}
	}
}

func pastNameDigest(n format.PastName) digest { return digest{uint64(n.Ino), uint64(n.Since)} }

func (c *historyCheck) wantName(k format.Key, name format.PastName) {
	if !c.sums.want(k, pastNameDigest(name)) {
		return
	}
	if _, found := c.draft.Get(k); !found {
		c.fault(atInode(name.Ino, "a name that it had is missing from the history of directory %d", k.ID), "add it", func() { c.draft.Put(k, name.Encode()) })
	}
}

func (c *historyCheck) auditName(k format.Key, name format.PastName) {
	source := format.PastStateKey(name.Ino, name.Until)
	value, _ := c.draft.Get(source)
	s, err := format.ParsePastState(source, value)
	if key, implied := c.draft.Super.NameKey.PastName(&s); err != nil || key != k || implied != name {
		c.fault(atInode(name.Ino, "directory %d has a past name for it, which its own history lacks", k.ID).lost(), "drop the name", func() { c.draft.Drop(k) })
	}
}

func (c *historyCheck) fault(p Problem, action string, apply func()) {
	c.findings.fault(stageIndexes, p, action, apply)
}
