package check

import (
	"fmt"

	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A counterCheck verifies that each number in use is below the counter that it was
// drawn from. A counter that is too low would give out the same number again.
type counterCheck struct {
	draft    *draft.Draft
	findings *findings
}

// checkNumber takes a problem whose fault names the kind of number.
func (c *counterCheck) checkNumber(p Problem, n uint64) {
	next := c.draft.State.Commit.NextNumber
	if n < next {
		return
	}
	p.Fault = fmt.Sprintf("%s number %d is not below the next number, %d", p.Fault, n, next)
	if n >= draft.MaxCounter {
		c.findings.beyondRepair(p)
		return
	}
	c.findings.fault(stageCounters, p, "raise the counter", func() { c.draft.UseNumber(n) })
}

func (c *counterCheck) checkSeq(ino format.Ino, seq format.Seq) {
	if last := &c.draft.State.Commit.LastSeq; seq > *last {
		c.findings.fault(stageCounters, atInode(ino, "sequence number %d is above the volume's last, %d", seq, *last),
			"raise the counter", func() { *last = max(*last, seq) })
	}
}
