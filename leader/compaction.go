package leader

import (
	"slices"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	// jobsPerMember lets a member merge level 0 while it runs a long job.
	jobsPerMember = 2
	// failurePause keeps a job that cannot succeed from spinning.
	failurePause = 250 * time.Millisecond
	// maxMoves is how many segments one commit moves down a level.
	maxMoves = 16
)

// A compactor keeps the manifest, and hands out compactions to members. Jobs live in
// memory only: their outputs come from the member's pool, so a forgotten job leaves
// nothing to clean up. Only the commit goroutine uses it.
type compactor struct {
	term       format.Term
	basePolicy lsm.Policy
	state      *volume.State
	space      *allocator
	members    *memberTable // nil until the term serves members

	planner    lsm.Planner
	unfinished bool // the last plan stopped short, and should go on though nothing changes
	running    []*job
	lastID     uint64
	lastWriter format.MemberID
	notBefore  time.Time
	finished   uint64
}

// A job is a compaction that has been given to a member. It is forgotten when the session ends.
type job struct {
	lsm.Job
	id      uint64
	session *session
}

// putSegment adds a segment that a member has written in its own pool.
func (c *compactor) putSegment(from *volume.Member, seg lsm.Segment) {
	from.Granted[format.Meta].RemoveAll(seg.Extents)
	c.state.PutSegment(seg)
}

// plan starts the jobs that are due. They must not be dispatched before the open batch
// is durable, since their inputs may be segments that only this batch has added.
func (c *compactor) plan() (started []*job, err error) {
	c.running = slices.DeleteFunc(c.running, func(j *job) bool { return j.session.ctx.Err() != nil })
	c.unfinished = false
	for moves := 0; moves < maxMoves; {
		worker := c.pickWorker()
		if worker == nil || time.Now().Before(c.notBefore) {
			return started, nil
		}
		running := make([]lsm.Job, len(c.running))
		for i, j := range c.running {
			running[i] = j.Job
		}
		next, found, err := c.planner.Plan(c.state.Version(), running, c.policy(running))
		if !found {
			c.unfinished = c.planner.Searching()
			return started, err
		}
		if next.IsMove() {
			seg := next.Inputs[0]
			c.state.DeleteSegment(seg)
			seg.Level, seg.Order = next.Level, next.Order
			c.state.PutSegment(seg)
			moves++
			continue
		}
		c.lastID++
		j := &job{next, c.lastID, worker}
		c.running = append(c.running, j)
		started = append(started, j)
	}
	c.unfinished = true
	return started, nil
}

// policy fits the jobs to the free metadata space. A job needs room for its output
// before its inputs are freed, so jobs get smaller and more eager as space runs out.
func (c *compactor) policy(running []lsm.Job) lsm.Policy {
	meta := c.space.usage(format.Meta)
	room := meta.GetFree() - min(meta.GetFree(), c.space.treeReserve())
	for _, j := range running {
		room -= min(room, j.Blocks())
	}
	policy := c.basePolicy
	policy.MaxJobBlocks = max(1, min(room/2, 64<<20/blockdev.BlockSize))
	policy.LowSpace = meta.GetFree() < leaderpb.MetaReserve(meta.GetTotal())*3/2
	// Deletions stop at half of the reserve. Scattered ones must not get there with garbage left.
	policy.Exhaustive = meta.GetFree() < leaderpb.MetaReserve(meta.GetTotal())*3/4
	return policy
}

// pickWorker returns a connected member that can take another job, or nil. It prefers
// the member that wrote last, so that the cost falls on the node that causes it.
func (c *compactor) pickWorker() *session {
	if c.members == nil {
		return nil
	}
	c.members.mu.Lock()
	defer c.members.mu.Unlock()
	var best *session
	for id, m := range c.members.byID {
		jobs := 0
		for _, j := range c.running {
			if j.session == m.session {
				jobs++
			}
		}
		if m.session != nil && jobs < jobsPerMember && (best == nil || id == c.lastWriter) {
			best = m.session
		}
	}
	return best
}

func (c *compactor) dispatch(jobs []*job) {
	for _, j := range jobs {
		j.session.outbox.Post(&leaderpb.ToMember{Body: &leaderpb.ToMember_Compact{Compact: &leaderpb.Compaction{
			Term: uint64(c.term), Id: j.id, Job: j.Append(nil),
		}}})
	}
}

// finish swaps a job's inputs, but for those that it has kept, for its outputs.
//
// The result of a forgotten job, or of another term's, is discarded, because its inputs
// may since have been given to another job. finish then returns the outputs' space,
// which stays in the member's pool.
func (c *compactor) finish(req *request) (unused []blockdev.Extent) {
	result := req.GetCompaction()
	i := slices.IndexFunc(c.running, func(j *job) bool {
		return j.id == result.GetId() && uint64(c.term) == result.GetTerm()
	})
	if i < 0 {
		for _, seg := range req.outputs {
			unused = append(unused, seg.Extents...)
		}
		return unused
	}
	inputs := c.running[i].Inputs
	c.running = slices.Delete(c.running, i, i+1)
	if result.GetFailed() {
		c.notBefore = time.Now().Add(failurePause)
		return nil
	}
	for _, seg := range inputs {
		if !slices.Contains(result.GetKept(), uint64(seg.ID)) {
			c.state.DeleteSegment(seg)
			c.space.free(format.Meta, seg.Extents)
		}
	}
	for _, seg := range req.outputs {
		c.putSegment(req.member, seg)
	}
	c.finished++
	return nil
}
