package main

import (
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// Past these, a volume needs action. docs/commands.md lists them.
const (
	maxSilence      = 5 * time.Second
	maxLockWait     = time.Minute
	maxReadWait     = 15 * time.Minute
	maxProbeAge     = 5 * time.Minute
	maxNamespaceLag = time.Hour
	maxCopyLag      = time.Hour
	maxMetaPercent  = 90
	// maxDataPercent is above the share at which an agent releases by force.
	maxDataPercent = 98
)

// problems each need an action, and name it.
type problems []string

func (p *problems) add(format string, args ...any) { *p = append(*p, fmt.Sprintf(format, args...)) }

// findProblems puts what threatens data before what is only stuck. Not knowing is a problem too.
func findProblems(c *admin.ClusterView, a *admin.ArchiveView, now time.Time) problems {
	p := problems{}
	if c.Hung {
		p.add("this node gets no answer from the device, so its programs wait; check this host's path to it")
		return p
	}
	if c.Error != "" {
		p.add("this node has no leader, so its programs wait: %s; check etcd, the network and the leader's host", c.Error)
		return p
	}
	if c.Damaged > 0 {
		p.add("some metadata was lost with a bad block; unmount everywhere, and run scoutctl check --repair")
	}
	for i := range a.Repos {
		p.checkRepo(&a.Repos[i])
	}
	p.checkAgent(c, a, now)
	p.checkBacklog(a)
	p.checkSpace(c.Usage, a)
	for _, alarm := range c.Alarms {
		p.add("%v", alarm)
	}
	for _, n := range c.Nodes {
		p.checkNode(n)
	}
	p.checkWaits(&c.Status)
	return p
}

func (p *problems) checkRepo(r *agentapi.RepoHealth) {
	if r.Margin < 0 {
		p.add("repo %s: some objects cannot be read; see scoutctl repo status", r.Repo)
	}
	for _, problem := range r.Problems {
		p.add("repo %s: %s", r.Repo, problem)
	}
	if r.NamespaceOverdue > maxNamespaceLag && !r.NamespaceFailing {
		p.add("repo %s: the namespace is %s overdue, so a recovery would lack later changes; see the agent's log", r.Repo, cli.FormatDuration(r.NamespaceOverdue))
	}
}

func (p *problems) checkAgent(c *admin.ClusterView, a *admin.ArchiveView, now time.Time) {
	switch agents := len(c.Agents()); {
	case agents == 0 && c.Waiters > 0:
		p.add("%s of offline data must wait, because %v", cli.Count(c.Waiters, "reader"), node.ErrNoAgent)
	case agents == 0 && a.Backlog.Repos > 0:
		p.add("%v", node.ErrNoAgent)
	case a.Error != "":
		p.add("the state of the archive is not known: %s; see the agent's log", a.Error)
	case a.Backlog.Measured.IsZero():
		p.add("the agent has yet to measure its backlog; ask again, and see its log")
	case a.Backlog.Repos > 0 && now.Sub(a.Probed) > maxProbeAge:
		p.add("the repos are slow to answer the agent; run scoutctl repo status")
	}
}

func (p *problems) checkBacklog(a *admin.ArchiveView) {
	switch b := &a.Backlog; {
	case b.Failing > 0 && b.Cause != "":
		p.add("%s could not be copied: %s; see scoutctl queue", cli.Count(b.Failing, "file"), b.Cause)
	case b.Failing > 0:
		p.add("%s could not be copied; see scoutctl queue", cli.Count(b.Failing, "file"))
	case b.Overdue() > maxCopyLag:
		p.add("copying is %s behind; see scoutctl top", cli.FormatDuration(b.Overdue()))
	}
	if u := newUnmatched(&a.Backlog); u.Files > 0 {
		p.add("%v, and will not be archived; list them with scoutctl find --no-rule, and add a rule, with copies = [] if they need no copy", u)
	}
	if a.Stages.Failing > 0 {
		p.add("%s could not be staged; see scoutctl queue", cli.Count(a.Stages.Failing, "file"))
	}
}

func (p *problems) checkNode(n cluster.Node) {
	switch {
	case n.Lost:
		p.add("node %d on %s is lost; once it is off, run scoutctl fence", n.ID, n.Host)
	case n.Hung:
		p.add("node %d on %s gets no answer from the device, and will be put out; check that host's path to it", n.ID, n.Host)
	case n.Silence > maxSilence:
		p.add("node %d on %s has been silent for %s; check that host", n.ID, n.Host, cli.FormatDuration(n.Silence))
	}
}

func (p *problems) checkWaits(s *cluster.Status) {
	if s.LongestLock > maxLockWait {
		p.add("a node has waited %s for a lock; scoutctl top shows who holds it", cli.FormatDuration(s.LongestLock))
	}
	if s.LongestRead > maxReadWait && len(s.Agents()) > 0 {
		p.add("a reader has waited %s for offline data; see scoutctl top", cli.FormatDuration(s.LongestRead))
	}
}
