package check

import "github.com/scout-archive/scout/internal/volume/format"

// neverJoined reports whether an id is one that no member has had yet. An item
// that names it would be taken for the work of whoever gets it.
func (c *checker) neverJoined(id format.MemberID) bool { return id >= c.state.Commit.NextMember }

// exposes reports whether a lost member's late write could change what a file holds in an extent.
func (c *checker) exposes(intent format.Intent, e format.Extent) bool {
	if m := c.state.Members[e.ExposedTo]; m != nil && m.Standing == format.Lost {
		return true
	}
	m := c.state.Members[intent.Member]
	return m != nil && m.Standing == format.Lost && intent.Generation >= m.OldestIntent && intent.Overlaps(e.Start, e.End())
}

func (c *inodeCheck) checkIntent(t *tally) {
	if c.neverJoined(t.Intent.Member) {
		c.faultInode(stageCounts, atInode(t.ino, "it has an intent of node %d, which never joined", t.Intent.Member), "drop the intent",
			func(in *format.Inode) { in.Intent = format.Intent{} })
	}
	if t.exposed {
		// A repair declares every node off, so the operator must hear of this first.
		p := atInode(t.ino, "a lost node may still have writes to it queued; make sure that its host is off before a repair or a takeover")
		p.Note = true
		c.found(p)
	}
}
