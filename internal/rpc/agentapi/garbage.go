package agentapi

import "github.com/scout-archive/scout/internal/rpc/call"

// Collect removes garbage from repos, and may repack them first.
const Collect call.Method[CollectRequest, Collected] = "collect"

// A CollectRequest says what to remove.
type CollectRequest struct {
	// Repo is empty for all.
	Repo   string
	DryRun bool
	// RepackBelow is the share of a pack, from 0 to 1, that must be live for it to stay as it is.
	RepackBelow float64
	// Strays also lists the repo, for what is not in the catalogue.
	Strays bool
	// Force removes what the stored namespace may refer to, and what is kept
	// for want of evidence. Held removes what a repair or a recovery kept.
	Force, Held bool
	// Rate is the most bytes to read in a second, and DeleteRate the most objects to delete; 0 for no limit.
	Rate, DeleteRate int64
}

// A Tally counts objects and their bytes.
type Tally struct {
	Objects uint64
	Bytes   uint64
}

// Add counts one more object.
func (t *Tally) Add(bytes uint64) { t.Objects, t.Bytes = t.Objects+1, t.Bytes+bytes }

// Collected is what has been done to one repo so far.
type Collected struct {
	Repo string
	// Done is set in the last answer about the repo.
	Done bool
	// Seen counts the objects looked at, out of about Total.
	Seen, Total uint64
	// Expired counts the files that have left the trash, in the whole volume.
	Expired uint64
	// Removed was in the catalogue, and Strays was not. Held was left alone.
	Removed, Strays, Held Tally
	// Kept counts the objects that nothing refers to, but that may be the last readable copy of something.
	Kept uint64
	// Repacked is the packs whose live entries all went to Written.
	Repacked, Written Tally
	// Problems is the first few things that could not be done.
	Problems []string
	// Notes tells of garbage that could not be looked for, which is no failure.
	Notes []string
}
