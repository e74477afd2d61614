package agentapi

import (
	"time"

	"github.com/scout-archive/scout/internal/rpc/call"
)

// The methods that examine and mend repos.
const (
	RepoStatus  call.Method[UpkeepRequest, RepoState]   = "repo status"
	RepoScrub   call.Method[UpkeepRequest, UpkeepEvent] = "repo scrub"
	RepoRebuild call.Method[UpkeepRequest, UpkeepEvent] = "repo rebuild"
)

// AllBlocks in UpkeepRequest.Replace names every failed component.
const AllBlocks = "all"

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
	// Automatic has a rebuild pass over the objects that wait for a failed component.
	Automatic bool
}

// A RepoState is what is known of a repo without reading its objects.
type RepoState struct {
	Repo       string
	Type       string
	Components []ComponentState

	Objects  uint64
	Bytes    uint64
	Degraded uint64
	Lost     uint64
	// WrittenOff counts the lost objects that no file refers to.
	WrittenOff uint64
	Held       uint64
	// Margin is how many more components the worst object can lose; negative if it cannot be read.
	Margin int

	// Scrubbed is when the last whole scrub ended, and ScrubDamaged is what it found.
	Scrubbed     time.Time
	ScrubDamaged uint64
	// ScrubBegan and RebuildBegan are set while one has yet to reach its end.
	ScrubBegan   time.Time
	RebuildBegan time.Time

	// NamespaceStored is when the repo last got the namespace; zero if it has none that
	// can go on. NamespaceCurrent is set if nothing has changed since.
	NamespaceStored  time.Time
	NamespaceCurrent bool

	// Collected is when the agent last ran gc by itself.
	Collected time.Time

	// Problems each need an action, and name it.
	Problems []string
}

// A ComponentState is a folder or a bucket. Its sizes are 0 if they are not known.
type ComponentState struct {
	Name  string
	Where string
	// State is "ok", "read-only" or "failed".
	State string
	Error string
	Free  int64
	Total int64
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
	Repo   string
	Object string
	State  Condition
	Faults []string
	// Error says why it could not be mended.
	Error string
}

// An AffectedFile has a part of a copy in an object that cannot be read.
type AffectedFile struct {
	Repo   string
	Object string
	Ino    uint64
	// Path is empty if the file has no name.
	Path string
	// Trash means that the contents have been deleted or overwritten.
	Trash bool
	// Online and Copies are where else the contents are.
	Online bool
	Copies []string
}

// An UpkeepSummary ends the work on one repo.
type UpkeepSummary struct {
	Repo string
	// Objects and Bytes are what this run looked at.
	Objects uint64
	Bytes   uint64
	// Damaged is the objects that a scrub's whole pass found, or that a rebuild has left.
	Damaged uint64
	Mended  uint64
	Resumed bool
	// Error says why the work stopped short, or what else is left to do.
	Error string
}
