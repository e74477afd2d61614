package check

import "github.com/scout-archive/scout/internal/volume/format"

func (c *inodeCheck) checkIntent(t *inodeTotals) {
	if c.draft.NeverJoined(t.Intent.Member) {
		c.faultInode(stageCounts, atInode(t.ino, "it has an intent of node %d, which never joined", t.Intent.Member), "drop the intent",
			func(in *format.Inode) { in.Intent = format.Intent{} })
	}
	if t.exposed {
		// A repair declares every node off, so the operator must hear of this first.
		p := atInode(t.ino, "a lost node may still have writes to it queued; make sure that its host is off before a repair or a takeover")
		p.Note = true
		c.findings.found(p)
	}
}
