package format

import "time"

// An Upkeep is how far the scrub and the rebuild of a repo have come.
type Upkeep struct {
	Repo string
	// Scrub is the pass under way, and Scrubbed the last that reached its end.
	Scrub, Scrubbed Pass
	// Rebuild is under way from before a component is replaced until every object has been repaired.
	Rebuild Pass
	// Replace names the components that Rebuild has yet to adopt.
	Replace []string
	// Failing is since when every try to store the metadata backup has failed, and
	// Cause is why the last did.
	Failing time.Time
	Cause   string

	// Since is when an agent first took up the repo's upkeep.
	Since time.Time
	// Marked is set when an object is recorded as damaged, and cleared by the rebuild that follows.
	Marked bool
	// Runs is the last automatic run of each job.
	Runs [UpkeepJobs]UpkeepRun
	// Listed is the last listing of the repo that left nothing unexplained in it, unless gc has left something since.
	Listed Listing
}

// A Listing says when gc compared all that a repo holds with the catalogue, and on which node.
type Listing struct {
	Began time.Time
	By    MemberID
}

// An UpkeepJob is one of the things that an agent does to a repo unasked.
type UpkeepJob int

// The jobs, in the order in which an Upkeep stores them.
const (
	JobRebuild UpkeepJob = iota
	JobGC
	JobRepack
	JobScrub
	UpkeepJobs // how many there are
)

func (j UpkeepJob) String() string { return [...]string{"rebuild", "gc", "repack", "scrub"}[j] }

// An UpkeepRun is the outcome of a job.
type UpkeepRun struct {
	Ended time.Time
	// Problem is the first thing that it could not do, if there was any.
	Problem string
}

// A Pass is a walk through the objects of a repo, oldest first.
type Pass struct {
	// Began is zero if there is no pass.
	Began, Ended time.Time
	// After is the last object that is done.
	After ObjectID
	// Damaged counts the objects up to there that were not whole; for a rebuild, the components that it fills.
	Damaged uint64
}

// Key returns the item's key.
func (u *Upkeep) Key() Key { return ItemUpkeep.RepoKey(u.Repo) }

// Encode returns the item's value.
func (u *Upkeep) Encode() []byte {
	e := encoder(nil).string(u.Repo).pass(u.Scrub).pass(u.Scrubbed).pass(u.Rebuild).uint(uint64(len(u.Replace)))
	for _, block := range u.Replace {
		e = e.string(block)
	}
	automatic := encoder(nil).millis(u.Since).bool(u.Marked)
	for _, run := range u.Runs {
		automatic = automatic.millis(run.Ended).string(run.Problem)
	}
	automatic = automatic.unlessZero(encoder(nil).millis(u.Listed.Began).uint(uint64(u.Listed.By)))
	return e.millis(u.Failing).string(u.Cause).unlessZero(automatic)
}

// ParseUpkeep is the inverse of Key and Encode.
func ParseUpkeep(k Key, p []byte) (Upkeep, error) {
	d := decoder{rest: p}
	u := Upkeep{Repo: d.string(), Scrub: d.pass(), Scrubbed: d.pass(), Rebuild: d.pass()}
	d.require(u.Key() == k)
	for range d.count() {
		u.Replace = append(u.Replace, d.string())
	}
	u.Failing, u.Cause = d.millis(), d.string()
	u.Since, u.Marked = d.millis(), d.bool()
	for job := range u.Runs {
		u.Runs[job] = UpkeepRun{Ended: d.millis(), Problem: d.string()}
	}
	u.Listed = Listing{Began: d.millis(), By: MemberID(d.uint())}
	return u, d.done("upkeep of a repo")
}

func (e encoder) pass(p Pass) encoder {
	return e.millis(p.Began).millis(p.Ended).objectID(p.After).uint(p.Damaged)
}

func (d *decoder) pass() Pass {
	return Pass{Began: d.millis(), Ended: d.millis(), After: d.objectID(), Damaged: d.uint()}
}
