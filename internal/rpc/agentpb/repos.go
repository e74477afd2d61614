package agentpb

// AllBlocks in UpkeepRequest.Replace names every failed component.
const AllBlocks = "all"

// Add counts one more object.
func (t *Tally) Add(bytes uint64) {
	t.Objects++
	t.Bytes += bytes
}

// Failed returns how many components have failed.
func (r *RepoState) Failed() (n int) {
	for _, c := range r.GetComponents() {
		if c.GetState() == Component_FAILED {
			n++
		}
	}
	return n
}

// NewCollected returns the answer about a repo to which nothing has been done yet.
func NewCollected(repo string) *Collected {
	return &Collected{Repo: repo, Removed: &Tally{}, Strays: &Tally{}, Held: &Tally{}, Repacked: &Tally{}, Written: &Tally{}}
}
