package check

import (
	filesum "github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

// checkSums finds a part whose sums cannot be right. It comes before the part is added to the totals.
// The checker reads no file data, so of two sums that differ it keeps the first, and leaves the rest to scoutctl verify.
func (c *inodeCheck) checkSums(k format.Key, p format.Part) {
	t := &c.current
	if p.Version != t.newest {
		t.sums = ""
		if t.exists && p.Version == t.DataVersion {
			t.sums = t.Fixity().Sums
		}
	}
	var fault string
	switch {
	case p.Sums != "" && !p.Last:
		fault = "has sums before its last part"
	case p.SumState != "" && p.SumState.Resume(filesum.All, p.End, format.MaxFileSize) == nil:
		fault = "has unfinished sums that do not fit their part"
	case p.Sums.Conflicts(t.sums):
		fault = "has other sums than that version has elsewhere; run scoutctl verify on it"
	default:
		t.sums = t.sums.With(p.Sums)
		return
	}
	p.Sums, p.SumState = "", ""
	c.findings.fault(stageCopies, atInode(t.ino, "its copy of version %d in repo %s %s", p.Version, p.Repo, fault),
		"forget those sums", func() { c.draft.Put(k, p.Encode()) })
}
