package agentapi

import (
	"time"

	"github.com/scout-archive/scout/internal/call"
)

// The methods that examine and mend repos.
const (
	RepoStatus  call.Method[UpkeepRequest, RepoState]   = "repo status"
	RepoScrub   call.Method[UpkeepRequest, UpkeepEvent] = "repo scrub"
	RepoRebuild call.Method[UpkeepRequest, UpkeepEvent] = "repo rebuild"
)

// An UpkeepRequest has the options of all three. Each ignores those of the others.
type UpkeepRequest struct {
	// Repo is empty for all.
	Repo   string
	DryRun bool
	// Rate is the most bytes to read in a second; 0 for no limit.
	Rate int64
	// Restart has a scrub forget an unfinished pass.
	Restart bool
	// Replace names the components that a rebuild is to adopt.
	Replace []string
}

// A RepoState is what is known of a repo without reading its objects.
type RepoState struct {
	Repo       string           `json:"repo"`
	Type       string           `json:"type"`
	Components []ComponentState `json:"components"`

	Objects  uint64 `json:"objects"`
	Bytes    uint64 `json:"bytes"`
	Degraded uint64 `json:"degraded"`
	Lost     uint64 `json:"lost"`
	// WrittenOff counts the lost objects that no file refers to.
	WrittenOff uint64 `json:"written_off"`
	Held       uint64 `json:"held"`
	// Margin is how many more components the worst object can lose; negative if it cannot be read.
	Margin int `json:"margin"`

	// Scrubbed is when the last whole scrub ended, and ScrubDamaged is what it found.
	Scrubbed     time.Time `json:"scrubbed,omitzero"`
	ScrubDamaged uint64    `json:"scrub_damaged"`
	// ScrubBegan and RebuildBegan are set while one has yet to reach its end.
	ScrubBegan   time.Time `json:"scrub_began,omitzero"`
	RebuildBegan time.Time `json:"rebuild_began,omitzero"`

	// NamespaceStored is when the repo last got the namespace; zero if it has none that
	// can go on. NamespaceCurrent is set if nothing has changed since.
	NamespaceStored  time.Time `json:"namespace_stored,omitzero"`
	NamespaceCurrent bool      `json:"namespace_current"`

	// Problems each need an action, and name it.
	Problems []string `json:"problems"`
}

// A ComponentState is a folder or a bucket. Its sizes are 0 if they are not known.
type ComponentState struct {
	Name  string `json:"name"`
	Where string `json:"where"`
	// State is "ok", "read-only" or "failed".
	State string `json:"state"`
	Error string `json:"error,omitempty"`
	Free  int64  `json:"free_bytes"`
	Total int64  `json:"total_bytes"`
}

// An UpkeepEvent has one of its fields set.
type UpkeepEvent struct {
	Progress *UpkeepProgress
	Finding  *Finding
	// Files follow the Finding about their object.
	Files   []AffectedFile
	Summary *UpkeepSummary
}

// UpkeepProgress is how many bytes of a repo's objects have been passed.
type UpkeepProgress struct {
	Repo        string
	Done, Total uint64
	// Waiting says that another command has the repo.
	Waiting bool
}

// A Condition is what was found of an object, or made of it.
type Condition string

// The first three are damage that remains.
const (
	Degraded    Condition = "degraded"    // can be read, but lacks pieces
	Unreachable Condition = "unreachable" // cannot be read while components are away
	Lost        Condition = "lost"        // cannot be read
	Repaired    Condition = "repaired"
	Recopied    Condition = "recopied"    // was lost, and all that it held is in new objects
	WrittenOff  Condition = "written-off" // is lost, and no file refers to it
	Unchecked   Condition = "unchecked"   // a dry run would verify it, for a replaced component
)

// A Finding is an object that was not whole.
type Finding struct {
	Repo   string    `json:"repo"`
	Object string    `json:"object"`
	State  Condition `json:"state"`
	Faults []string  `json:"faults,omitempty"`
	// Error says why it could not be mended.
	Error string `json:"error,omitempty"`
}

// An AffectedFile has a part of a copy in an object that cannot be read.
type AffectedFile struct {
	Repo   string `json:"repo"`
	Object string `json:"object"`
	Ino    uint64 `json:"ino"`
	// Path is empty if the file has no name.
	Path string `json:"path"`
	// Trash means that the contents have been deleted or overwritten.
	Trash bool `json:"trash"`
	// Online and Copies are where else the contents are.
	Online bool     `json:"online"`
	Copies []string `json:"copies"`
}

// An UpkeepSummary ends the work on one repo.
type UpkeepSummary struct {
	Repo string `json:"repo"`
	// Objects and Bytes are what this run looked at.
	Objects uint64 `json:"objects"`
	Bytes   uint64 `json:"bytes"`
	// Damaged is the objects that a scrub's whole pass found, or that a rebuild has left.
	Damaged uint64 `json:"damaged"`
	Mended  uint64 `json:"mended"`
	Resumed bool   `json:"resumed"`
	// Error says why the work stopped short, or what else is left to do.
	Error string `json:"error,omitempty"`
}
