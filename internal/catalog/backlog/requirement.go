package backlog

import (
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/catalog/copies"
)

// A Requirement is what its rule says about a regular file.
type Requirement struct {
	// Repos should each have a copy. There are none for a file that is never archived.
	Repos []string
	// Satisfied is set if nothing is left to do.
	Satisfied bool
	// Since is when the delay began, and Due is when it ends.
	Since, Due time.Time
}

// Requirement applies the file's rule.
func (c *InodeInfo) Requirement(now time.Time) Requirement {
	if c.Rule == nil {
		return Requirement{Satisfied: true}
	}
	lacks := func(name string) bool { return !slices.Contains(c.Copies, copies.Copy{Repo: name}) }
	v := Requirement{Repos: c.Rule.Copies, Satisfied: !slices.ContainsFunc(c.Rule.Copies, lacks), Since: c.Changed}
	// One host with a fast clock dates every later change in the future.
	seen := now
	if c.Task.Version == c.Attr.DataVersion && !c.Task.Since.IsZero() {
		seen = c.Task.Since
	}
	if seen.Before(v.Since) {
		v.Since = seen
	}
	// Files that are written at about the same time fall due together, and so share a pack.
	v.Due = v.Since.Add(c.Rule.ArchiveAfter)
	if grain := min(c.Rule.ArchiveAfter/8, time.Minute); grain >= time.Second {
		v.Due = v.Due.Truncate(grain).Add(grain)
	}
	return v
}

// A PendingCopy is what is known of a copy that a file still lacks.
type PendingCopy struct {
	// Due is the time of the next try.
	Due time.Time
	// Tries counts the failures with the current contents, and Cause explains the last.
	Tries     uint32
	Cause     string
	Cancelled bool
}

// PendingCopy reports whether a file that was described with its task lacks a copy that its rule asks for.
func (c *InodeInfo) PendingCopy(now time.Time) (w PendingCopy, waiting bool) {
	v := c.Requirement(now)
	w.Due = v.Due
	if c.Err != nil {
		return PendingCopy{Due: c.Task.Due, Tries: c.Task.Tries, Cause: c.Err.Error()}, true
	}
	if t := c.Task; t.Version == c.Attr.DataVersion {
		w.Tries, w.Cause, w.Cancelled = t.Tries, t.Cause, t.Cancelled && t.Due.After(now)
		w.Due = slices.MaxFunc([]time.Time{w.Due, t.Due}, time.Time.Compare)
	}
	return w, !v.Satisfied
}
