package agentapi

import (
	"time"

	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/sys/metrics"
)

// ArchiveHealth is answered within about two seconds, whatever the size of the
// volume and the state of the repos. It makes no node commit.
const ArchiveHealth call.Method[HealthRequest, Health] = "archive health"

// A HealthRequest says how old an answer may be. The agent measures again what is
// older, but answers with what it has if that takes long.
type HealthRequest struct{ MaxAge time.Duration }

// Health is the state of the archive. A time is zero if its part has yet to be measured.
type Health struct {
	Backlog Backlog
	Repos   []RepoHealth
	// Probed dates Repos, but for their counts of objects. Counted is when the last whole count began.
	Probed, Counted time.Time
}

// A Backlog is the agents' work, as of the last commit. It is empty on a volume with no repo.
type Backlog struct {
	Measured time.Time
	// Repos is how many the configuration has.
	Repos int
	// Waiting is the files that an agent has yet to copy or tidy. Due is those
	// whose time has come, and Failing those among them that it has tried in vain.
	Waiting, Due, Failing uint64
	// Unseen is the changed files that no agent has looked at yet.
	Unseen uint64
	// Capped means that there are too many to count, and these are lower bounds.
	Capped bool
	// Lacking is the files among all those that lack a copy which their rule asks for.
	// If Sampled, only a few thousand were looked at, and it is a lower bound.
	Lacking metrics.Amount
	Sampled bool
	// Unmatched is the files that match no rule, and so get no copy. While Counting,
	// there are changes to look at that may move it either way.
	Unmatched metrics.Amount
	Counting  bool
	// OldestDue is when the file that is most overdue should have been copied; zero if none is.
	OldestDue time.Time
	// Cause is the error of one failing file, and may name it.
	Cause string
}

// Overdue returns how late the most overdue file was when it was measured.
func (b *Backlog) Overdue() time.Duration { return lateness(b.OldestDue, b.Measured) }

// A RepoHealth is a RepoState whose counts of objects may be older than the rest.
type RepoHealth struct {
	RepoState
	// Oldest is when its oldest object was written; zero if it has none.
	Oldest time.Time
	// Writable says whether there is any place for a new object.
	Writable bool
	// NamespaceOverdue is how long ago a change of the namespace should have been stored.
	NamespaceOverdue time.Duration
	// NamespaceFailing is set if the last try to store it failed.
	NamespaceFailing bool
}

// Failed returns how many components have failed.
func (r *RepoState) Failed() (n int) {
	for _, c := range r.Components {
		if c.State == "failed" {
			n++
		}
	}
	return n
}

func lateness(due, now time.Time) time.Duration {
	if due.IsZero() {
		return 0
	}
	return max(0, now.Sub(due))
}
