package exporter

import (
	"cmp"
	"slices"

	"github.com/scout-archive/scout/internal/rpc/agentpb"
)

var (
	repos        = gauge("scout_archive_repos", "Repos in the configuration.")
	backlogFiles = gauge("scout_archive_backlog_files", "Files that an agent has yet to copy or tidy.")
	dueFiles     = gauge("scout_archive_due_files", "Files in the backlog whose time has come.")
	failingFiles = gauge("scout_archive_failing_files", "Files that are due, and have been tried in vain.")
	unseenFiles  = gauge("scout_archive_unseen_files", "Changed files that no agent has looked at yet.")
	overdue      = gauge("scout_archive_overdue_seconds", "How long ago the most overdue file should have been copied.")
	noRuleFiles  = gauge("scout_archive_no_rule_files", "Files that match no rule, and so are not archived.")
	noRuleBytes  = gauge("scout_archive_no_rule_bytes", "Their size.")

	components    = gauge("scout_repo_components", "Folders or buckets.", "repo", "state")
	margin        = gauge("scout_repo_margin", "How many more components the worst object can lose; negative if it cannot be read.", "repo")
	writable      = gauge("scout_repo_writable", "1 if there is a place for a new object.", "repo")
	problems      = gauge("scout_repo_problems", "Problems that scoutctl repo status would list.", "repo")
	repoSize      = gauge("scout_repo_size_bytes", "The size of the components' file systems, summed.", "repo")
	repoFree      = gauge("scout_repo_free_bytes", "Their free space, summed.", "repo")
	backupAge     = gauge("scout_repo_namespace_age_seconds", "Time since the namespace was stored.", "repo")
	backupOverdue = gauge("scout_repo_namespace_overdue_seconds", "How long ago a change of the namespace should have been stored.", "repo")
	backupFailing = gauge("scout_repo_namespace_failing", "1 if the last try to store the namespace failed.", "repo")

	objects     = gauge("scout_repo_objects", "Objects in the catalogue.", "repo")
	objectBytes = gauge("scout_repo_object_bytes", "Their size, without parity.", "repo")
	degraded    = gauge("scout_repo_degraded_objects", "Objects that are known to lack pieces, and can be read.", "repo")
	lost        = gauge("scout_repo_lost_objects", "Objects that cannot be read, and that a file needs.", "repo")
	scrubAge    = gauge("scout_repo_scrub_age_seconds", "Time since the last whole scrub ended, or else since the oldest object was written.", "repo")
)

func (s sink) backlog(b *agentpb.Backlog) {
	s.put(repos, float64(b.Repos))
	s.count(backlogFiles, b.Waiting)
	s.count(dueFiles, b.Due)
	s.count(failingFiles, b.Failing)
	s.count(unseenFiles, b.Unseen)
	s.put(overdue, b.Overdue().Seconds())
	s.count(noRuleFiles, b.UnmatchedFiles)
	s.count(noRuleBytes, b.UnmatchedBytes)
}

// repos leaves out the objects of a repo that has never been counted: zero would say that none is lost.
func (s sink) repos(probed, counted []*agentpb.RepoHealth) {
	for _, r := range probed {
		s.components(r.State)
		s.repo(r)
		if i := slices.IndexFunc(counted, func(c *agentpb.RepoHealth) bool { return c.State.Repo == r.State.Repo }); i >= 0 {
			s.objects(counted[i])
		}
	}
}

func (s sink) components(r *agentpb.RepoState) {
	var size, free int64
	states := map[agentpb.Component_State]uint64{}
	for _, c := range r.Components {
		size, free = size+c.Total, free+c.Free
		states[c.State]++
	}
	s.count(components, states[agentpb.Component_OK], r.Repo, "ok")
	s.count(components, states[agentpb.Component_READ_ONLY], r.Repo, "read_only")
	s.count(components, states[agentpb.Component_FAILED], r.Repo, "failed")
	if size > 0 {
		s.put(repoSize, float64(size), r.Repo)
		s.put(repoFree, float64(free), r.Repo)
	}
}

func (s sink) repo(h *agentpb.RepoHealth) {
	r := h.State
	s.put(margin, float64(r.Margin), r.Repo)
	s.flag(writable, h.Writable, r.Repo)
	s.put(problems, float64(len(r.Problems)), r.Repo)
	s.put(backupOverdue, h.BackupOverdue.AsDuration().Seconds(), r.Repo)
	s.flag(backupFailing, h.BackupFailing, r.Repo)
	if r.BackupStored != nil {
		s.put(backupAge, secondsSince(r.BackupStored.AsTime()), r.Repo)
	}
}

func (s sink) objects(h *agentpb.RepoHealth) {
	r := h.State
	s.count(objects, r.Objects, r.Repo)
	s.count(objectBytes, r.Bytes, r.Repo)
	s.count(degraded, r.Degraded, r.Repo)
	s.count(lost, r.Lost, r.Repo)
	if since := cmp.Or(r.Scrubbed, h.Oldest); since != nil {
		s.put(scrubAge, secondsSince(since.AsTime()), r.Repo)
	}
}
