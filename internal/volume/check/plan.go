package check

import "github.com/scout-archive/scout/lsm"

// A stage orders the fixes. Each may rely on all that the earlier ones put right.
type stage uint8

const (
	stageCounters stage = iota
	stageManifest
	stageTreeIndex
	stageItems
	stageInodes
	stageCatalog
	stageCopies
	stageSpace
	stageExtents
	stageLeaks
	stageLinks
	stageStrayLinks
	stageContents
	stageSuspects
	stageChecksums
	stageReachability
	stageCounts
	stageIndexes
	stageDeletions
	stageLiveShares
	stageArchiveIndex
	// These follow the others, any of which may move, make or drop an inode.
	stageNamespaces
	stageTags
	stageUsage
	stageRetention
	// Any fix that changes an inode may change its traits.
	stageTraits
)

const (
	// maxFixes bounds the memory of a round. The next round finds the rest again.
	maxFixes = 1 << 18
	// maxRounds stops fixes that undo each other. Rounds that reach maxFixes do not count.
	maxRounds = 100
)

// A fix is one change to the draft, with the problem that it solves and a description
// for the user.
type fix struct {
	problem Problem
	action  string
	apply   func()
}

// A plan holds the fixes of the earliest stage that the round has found.
type plan struct {
	stage stage
	fixes []fix
	// blocker is the first problem that has no fix.
	blocker *Problem

	// restores rewrite a bad copy of a block from the good one.
	restores []restore
	// rebuildable holds the segments whose bad blocks can all be had from parity.
	rebuildable []lsm.Segment
}
