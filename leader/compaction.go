package leader

import (
	"slices"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	// jobsEach lets a member merge level 0 while it runs a long job.
	jobsEach = 2
	// failurePause keeps a job that cannot succeed from spinning.
	failurePause = 250 * time.Millisecond
)

// A planner hands out compactions. Jobs live in memory only: their outputs come
// from the member's pool, so a forgotten job leaves nothing to clean up.
type planner struct {
	version    *lsm.Version // nil when the manifest has changed
	running    []*job
	lastID     uint64
	lastWriter format.MemberID
	notBefore  time.Time
	finished   uint64
}

type job struct {
	lsm.Job
	id      uint64
	session *session
}

// plan starts the jobs that are due. They must not be sent before the open batch is durable.
func (l *leader) plan() (started []*job) {
	p := &l.planner
	p.running = slices.DeleteFunc(p.running, func(j *job) bool { return j.session.ctx.Err() != nil })
	for {
		if p.version == nil {
			p.version = l.state.Version()
		}
		worker := l.pickWorker()
		if worker == nil || time.Now().Before(p.notBefore) {
			return started
		}
		running := make([]lsm.Job, len(p.running))
		for i, j := range p.running {
			running[i] = j.Job
		}
		next, ok := lsm.Plan(p.version, running, l.policy(running))
		if !ok {
			return started
		}
		if next.IsMove() {
			seg := next.Inputs[0]
			seg.Level, seg.Order = next.Level, next.Order
			l.state.PutSegment(seg)
			p.version = nil
			continue
		}
		p.lastID++
		j := &job{next, p.lastID, worker}
		p.running, started = append(p.running, j), append(started, j)
	}
}

func (l *leader) policy(running []lsm.Job) lsm.Policy {
	meta := l.usage(format.Meta)
	room := meta.GetFree() - min(meta.GetFree(), l.treeReserve())
	for _, j := range running {
		room -= min(room, j.Blocks())
	}
	policy := l.Policy
	policy.MaxJobBlocks = max(1, min(room/2, 64<<20/blockdev.BlockSize))
	policy.Squeeze = meta.GetFree() < wire.MetaReserve(meta.GetTotal())*3/2
	// Deletions stop at half of the reserve. Scattered ones must not get there with garbage left.
	policy.Exhaust = meta.GetFree() < wire.MetaReserve(meta.GetTotal())*3/4
	return policy
}

// pickWorker prefers the member that wrote last: the work is of its making.
func (l *leader) pickWorker() *session {
	l.mu.Lock()
	defer l.mu.Unlock()
	var best *session
	for id, m := range l.members {
		jobs := 0
		for _, j := range l.planner.running {
			if j.session == m.session {
				jobs++
			}
		}
		if m.session != nil && jobs < jobsEach && (best == nil || id == l.planner.lastWriter) {
			best = m.session
		}
	}
	return best
}

func (l *leader) dispatch(jobs []*job) {
	for _, j := range jobs {
		j.session.outbox.Post(&wire.Down{Body: &wire.Down_Compact{Compact: &wire.Compaction{
			Term: uint64(l.term), Id: j.id, Job: j.Append(nil),
		}}})
	}
}

// finishCompaction swaps a job's inputs for its outputs. If the job has been
// forgotten, it returns the outputs' space, which stays in the member's pool.
func (l *leader) finishCompaction(req *request) (unused []blockdev.Extent) {
	p, result := &l.planner, req.GetCompaction()
	i := slices.IndexFunc(p.running, func(j *job) bool {
		return j.id == result.GetId() && uint64(l.term) == result.GetTerm()
	})
	if i < 0 {
		for _, seg := range req.outputs {
			unused = append(unused, seg.Extents...)
		}
		return unused
	}
	inputs := p.running[i].Inputs
	p.running = slices.Delete(p.running, i, i+1)
	if result.GetFailed() {
		p.notBefore = time.Now().Add(failurePause)
		return nil
	}
	for _, seg := range inputs {
		l.state.DeleteSegment(seg.ID)
		l.free(format.Meta, seg.Extents)
	}
	for _, seg := range req.outputs {
		l.putSegment(req.member, seg)
	}
	p.version = nil
	p.finished++
	return nil
}
