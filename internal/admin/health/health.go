// Package health judges whether a volume needs action, from the views that a scoutd gives of it.
// It does no I/O and reads no clock, so every way in reaches the same verdict from the same views.
package health

import (
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// Past these, a volume needs action. docs/commands.md lists them.
const (
	// MaxSilence is how long the leader may go without hearing from a node.
	MaxSilence     = 5 * time.Second
	maxLockWait    = time.Minute
	maxReadWait    = 15 * time.Minute
	maxProbeAge    = 5 * time.Minute
	maxBackupLag   = time.Hour
	maxCopyLag     = time.Hour
	maxMetaPercent = 90
	// maxDataPercent is above the share at which an agent releases by force.
	maxDataPercent = 98
)

// problems each need an action, and name it.
type problems []string

func (p *problems) add(format string, args ...any) { *p = append(*p, fmt.Sprintf(format, args...)) }

// Problems returns a sentence for each thing that needs an action, which it names.
// It puts what threatens data before what is only stuck. Not knowing is a problem too.
func Problems(c *controlpb.ClusterView, a *controlpb.ArchiveView, now time.Time) []string {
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
	if d := a.GetDevice(); d.GetDamagedFiles() > 0 {
		p.add("data on the device is damaged in %s, and no copy has healed it; list them with scoutctl scrub --list", countDamaged(d))
	}
	for _, r := range a.GetHealth().GetRepos() {
		p.checkRepo(r)
	}
	p.checkAgent(c, a, now)
	p.checkBacklog(a)
	p.checkSpace(c, a)
	for _, alarm := range c.Alarms {
		p.add("%v", election.Alarm(alarm))
	}
	for _, n := range c.Nodes {
		p.checkNode(n)
	}
	p.checkWaits(c)
	return p
}

func countDamaged(d *controlpb.DeviceData) string {
	if d.Capped {
		return "at least " + cli.Count(d.DamagedFiles, "file")
	}
	return cli.Count(d.DamagedFiles, "file")
}

func (p *problems) checkRepo(h *agentpb.RepoHealth) {
	r := h.State
	if r.Margin < 0 {
		p.add("repo %s: some objects cannot be read; see scoutctl repo status", r.Repo)
	}
	for _, problem := range r.Problems {
		p.add("repo %s: %s", r.Repo, problem)
	}
	if overdue := h.BackupOverdue.AsDuration(); overdue > maxBackupLag && !h.BackupFailing {
		p.add("repo %s: the namespace is %s overdue, so a recovery would lack later changes; see the agent's log", r.Repo, cli.FormatDuration(overdue))
	}
}

func (p *problems) checkAgent(c *controlpb.ClusterView, a *controlpb.ArchiveView, now time.Time) {
	backlog := a.GetHealth().GetBacklog()
	switch agents := c.Agents(); {
	case agents == 0 && c.Waiters > 0:
		p.add("%s of offline data must wait, because %v", cli.Count(c.Waiters, "reader"), node.ErrNoAgent)
	case agents == 0 && backlog.GetRepos() > 0:
		p.add("%v", node.ErrNoAgent)
	case a.GetError() != "":
		p.add("the state of the archive is not known: %s; see the agent's log", a.GetError())
	case backlog == nil:
		p.add("the agent has yet to measure its backlog; ask again, and see its log")
	case backlog.GetRepos() > 0 && now.Sub(rpc.Time(a.Health.Probed)) > maxProbeAge:
		p.add("the repos are slow to answer the agent; run scoutctl repo status")
	}
}

func (p *problems) checkBacklog(a *controlpb.ArchiveView) {
	b := a.GetHealth().GetBacklog()
	switch {
	case b.GetFailing() > 0 && b.Cause != "":
		p.add("%s could not be copied: %s; see scoutctl queue", cli.Count(b.Failing, "file"), b.Cause)
	case b.GetFailing() > 0:
		p.add("%s could not be copied; see scoutctl queue", cli.Count(b.Failing, "file"))
	case b.Overdue() > maxCopyLag:
		p.add("copying is %s behind; see scoutctl top", cli.FormatDuration(b.Overdue()))
	}
	if b.GetUnmatchedFiles() > 0 {
		p.add("%v, and will not be archived; list them with scoutctl find --no-rule, and add a rule, with copies = [] if they need no copy",
			DescribeUnmatched(b.UnmatchedFiles, b.UnmatchedBytes, b.Counting))
	}
	if a.GetStages().GetFailing() > 0 {
		p.add("%s could not be staged; see scoutctl queue", cli.Count(a.Stages.Failing, "file"))
	}
}

func (p *problems) checkNode(n *controlpb.Node) {
	switch {
	case n.Lost:
		p.add("node %d on %s is lost; once it is off, run scoutctl fence", n.Id, n.Host)
	case n.Hung:
		p.add("node %d on %s gets no answer from the device, and will be put out; check that host's path to it", n.Id, n.Host)
	case n.Silence.AsDuration() > MaxSilence:
		p.add("node %d on %s has been silent for %s; check that host", n.Id, n.Host, cli.FormatDuration(n.Silence.AsDuration()))
	}
}

func (p *problems) checkWaits(c *controlpb.ClusterView) {
	if waited := c.LongestLock.AsDuration(); waited > maxLockWait {
		p.add("a node has waited %s for a lock; scoutctl top shows who holds it", cli.FormatDuration(waited))
	}
	if waited := c.LongestRead.AsDuration(); waited > maxReadWait && c.Agents() > 0 {
		p.add("a reader has waited %s for offline data; see scoutctl top", cli.FormatDuration(waited))
	}
}

// DescribeUnmatched says how many files match no rule. While an agent is still counting, the figures may move either way.
func DescribeUnmatched(files, bytes uint64, counting bool) string {
	text := fmt.Sprintf("%s (%s)", cli.Count(files, "file"), cli.Bytes(bytes))
	if counting {
		text = "about " + text
	}
	if files == 1 {
		return text + " matches no rule"
	}
	return text + " match no rule"
}
