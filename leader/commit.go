package leader

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxBatch and maxDirty end a batch: so many changes, or tree nodes.
	maxBatch = 256
	maxDirty = 64
	// maxStep is how many extents one commit moves when taking space back.
	maxStep = 512
)

// A change runs on the committing goroutine. One that fails has changed nothing.
type change struct {
	apply func() error
	done  chan error
}

// submit runs apply with the state to itself, and returns once what it did is durable.
func (l *leader) submit(apply func() error) error {
	c := &change{apply, make(chan error, 1)}
	select {
	case l.queue <- c:
	case <-l.ctx.Done():
	}
	select {
	case err := <-c.done:
		return err
	case <-l.ctx.Done():
		return l.unavailable()
	}
}

// unavailable tells a member to repeat its request to the next leader.
func (l *leader) unavailable() error {
	return status.Error(codes.Unavailable, context.Cause(l.ctx).Error())
}

// commitLoop commits together all the changes that arrived during the last commit.
func (l *leader) commitLoop() error {
	for {
		var batch []*change
		select {
		case c := <-l.queue:
			batch = append(batch, c)
		case <-l.ctx.Done():
			return nil
		}
		results := []error{batch[0].apply()}
		for len(l.queue) > 0 && len(batch) < maxBatch && l.state.DirtyNodes() < maxDirty {
			c := <-l.queue
			batch, results = append(batch, c), append(results, c.apply())
		}
		if err := l.commit(); err != nil {
			return err
		}
		for i, c := range batch {
			c.done <- results[i]
		}
	}
}

// commit makes the open batch durable and current.
func (l *leader) commit() error {
	l.reclaim()
	jobs := l.plan()
	if l.changed || l.state.Changed() {
		if err := l.write(); err != nil {
			return err
		}
	}
	l.root.Store(l.describe())
	l.dispatch(jobs)
	return nil
}

// write is the leader's part of the order that makes a commit durable. Members
// have flushed their data and segments before they ask.
func (l *leader) write() (err error) {
	c := &l.state.Commit
	c.Number++
	c.Coordinator = l.coordinatorOfRecord()
	var vacated []btree.Place
	l.space.tidy()
	if l.unflushed || l.state.DirtyNodes() >= maxDirty/2 || !l.state.Carry() {
		if vacated, err = l.space.write(); err != nil {
			return err
		}
		if err := l.Volume.Meta.Flush(); err != nil {
			return err
		}
	}
	if err := l.seat.commit(c); err != nil {
		return err
	}
	l.space.vacate(vacated)
	l.changed, l.unflushed = false, false
	return nil
}

// coordinatorOfRecord is empty once all members have left, so that the volume can go anywhere.
func (l *leader) coordinatorOfRecord() string {
	for _, m := range l.state.Members {
		if m.Standing != format.Gone {
			return l.Coordinator.ID()
		}
	}
	return ""
}

func (l *leader) describe() *wire.Root {
	c := &l.state.Commit
	return &wire.Root{
		Term: uint64(c.Term), Number: c.Number, Tree: c.Root.Append(nil), Edits: []byte(c.Edits), LastSeq: uint64(c.LastSeq),
		Depth: uint32(l.planner.version.Depth()), Squeezing: len(l.planner.running) > 0,
		Meta: l.usage(format.Meta), Data: l.usage(format.Data), Lost: l.lostMembers(), NextNumber: c.NextNumber,
	}
}

func (l *leader) lostMembers() (lost []*wire.LostMember) {
	for id, m := range l.state.Members {
		if m.Standing == format.Lost {
			lost = append(lost, &wire.LostMember{Id: uint64(id), OldestIntent: uint64(m.OldestIntent)})
		}
	}
	return lost
}

func (l *leader) usage(r format.Region) *wire.Space {
	free := l.state.Free[r].Blocks()
	for _, m := range l.state.Members {
		if m.Standing != format.Lost {
			free += m.Granted[r].Blocks()
		}
	}
	return &wire.Space{Total: l.state.Region[r].Blocks(), Free: free}
}
