package node

import "time"

const (
	// groupWait is the longest that a commit waits for more callers.
	groupWait = time.Millisecond
	// groupBackoff is how many commits later the next wait comes, after one in vain.
	groupBackoff = 16
)

// A groupCommit holds a commit back for a moment, so that callers who sync again and again share it.
//
// Two such callers would otherwise never meet. The second asks while the first's commit
// is under way, so its own begins the moment that that one ends, and just before the
// first asks again. Each would get a commit to itself, in turn.
type groupCommit struct {
	// size is how many callers to wait for: those that the last commit released, or kept waiting.
	size int
	// skipWaits counts down the commits that go ahead at once, after a wait in vain.
	skipWaits int
}

// wait returns when the commit should begin. wake has a signal after each new caller, and
// callers returns how many wait for the open transaction, and whether another node does.
func (g *groupCommit) wait(wake <-chan struct{}, callers func() (syncers int, urgent bool)) {
	g.skipWaits = max(g.skipWaits-1, 0)
	if g.size < 2 || g.skipWaits > 0 {
		return
	}
	timer := time.NewTimer(groupWait)
	defer timer.Stop()
	for {
		syncers, urgent := callers()
		if syncers == 0 || syncers >= g.size || urgent {
			return
		}
		select {
		case <-wake:
		case <-timer.C:
			g.skipWaits = groupBackoff
			return
		}
	}
}

// committed notes how many callers there were as a commit ended. If it was
// for another node, they may now be waiting for a lock, and are not expected back.
func (g *groupCommit) committed(syncers int, urgent bool) {
	g.size = syncers
	if urgent {
		g.size = 0
	}
}
