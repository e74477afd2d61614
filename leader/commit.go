package leader

import (
	"cmp"
	"sync/atomic"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxBatch and maxDirty end a batch: so many changes, or changed tree nodes.
	maxBatch = 256
	maxDirty = 64
	// maxInlineDirty is the number of changed nodes from which a commit writes them.
	maxInlineDirty = maxDirty / 2
	// maxStep is how many extents one commit moves when taking space back.
	maxStep = 512
)

// A committer owns the volume's state. Its goroutine applies changes one at a time, and
// makes all that arrived during the last commit durable together.
//
// A change takes effect in memory before it is durable, and there is no way to undo it.
// So a commit that fails ends the term, and the next leader loads what the device has.
type committer struct {
	life  *lifetime // nil unless run is called
	queue chan *change
	root  atomic.Pointer[published] // the last acknowledged commit

	// Only the commit goroutine uses the rest.
	vol         *volume.Volume
	coordinator election.Coordinator
	state       *volume.State
	slot        *slot
	space       *allocator
	compactor   *compactor
	log         *commitLog
	mustCommit  bool // the open batch needs a commit block even if the tree is unchanged
	unflushed   bool // the open batch refers to blocks that nobody has flushed
}

// A change runs on the commit goroutine. One that fails must have changed nothing.
type change struct {
	apply func() error
	done  chan error
}

// newCommitter returns the committer for a claimed slot.
func newCommitter(o Options, s *slot, state *volume.State) (*committer, error) {
	treeSpace, err := newTreeSpace(state, s)
	if err != nil {
		return nil, err
	}
	space := &allocator{vol: o.Volume, state: state, tree: treeSpace, lostLocks: map[format.MemberID]writeLocks{}}
	return &committer{
		queue: make(chan *change, maxBatch),
		vol:   o.Volume, coordinator: o.Coordinator, state: state, slot: s, space: space,
		compactor: &compactor{term: s.claim.Term, basePolicy: o.Policy, state: state, space: space},
		log:       &commitLog{vol: o.Volume, state: state, tree: treeSpace, declined: map[format.MemberID]uint64{}},
	}, nil
}

// submit runs apply on the commit goroutine, and returns once what it did is durable.
//
// If the term ends first, submit returns at once, since the goroutine may be waiting for
// a hung device. The change may then still run and may even become durable, so after an
// error the caller must not read what apply writes.
func (c *committer) submit(apply func() error) error {
	ch := &change{apply, make(chan error, 1)}
	select {
	case c.queue <- ch:
	case <-c.life.ctx.Done():
	}
	select {
	case err := <-ch.done:
		return err
	case <-c.life.ctx.Done():
		return c.life.unavailable()
	}
}

// trySubmit queues apply unless the queue is full, and does not wait for it.
func (c *committer) trySubmit(apply func() error) {
	select {
	case c.queue <- &change{apply, make(chan error, 1)}:
	default:
	}
}

// run is the commit goroutine. It returns when the term ends or a commit fails.
func (c *committer) run() error {
	for {
		var batch []*change
		select {
		case ch := <-c.queue:
			batch = append(batch, ch)
		case <-c.life.ctx.Done():
			return nil
		}
		results := []error{batch[0].apply()}
		for len(c.queue) > 0 && len(batch) < maxBatch && c.state.DirtyNodes() < maxDirty {
			ch := <-c.queue
			batch = append(batch, ch)
			results = append(results, ch.apply())
		}
		if err := c.commit(); err != nil {
			return err
		}
		// Even a refusal waits for the commit, since an earlier change in the batch may
		// be its reason.
		for i, ch := range batch {
			ch.done <- results[i]
		}
	}
}

// commit makes the open batch durable, and then publishes it.
//
// The root is stored before any change is answered. A member releases a lock only after
// its commit has been answered, so the next holder's grant carries a root that has it.
func (c *committer) commit() error {
	reclaiming := c.space.reclaim()
	c.mustCommit = c.mustCommit || c.log.isIdle()
	if !c.mayAppend() {
		c.log.fold() // before the plan, which may then include its segment
	}
	jobs, err := c.compactor.plan()
	if err := cmp.Or(c.state.Err(), c.log.err, err); err != nil {
		return c.slot.explain(err)
	}
	if c.mustCommit || c.state.Changed() {
		if err := c.makeDurable(); err != nil {
			return err
		}
	}
	c.root.Store(&published{root: c.describeRoot(), log: c.log.items})
	c.compactor.dispatch(jobs)
	if reclaiming || c.compactor.unfinished {
		c.trySubmit(func() error { return nil })
	}
	return nil
}

// mayAppend reports whether the open batch is of the kind that may go to the log. Such a batch changes
// no member's standing and no metadata block's owner, so whoever needs only those can ignore the log.
func (c *committer) mayAppend() bool { return !c.mustCommit && !c.unflushed && c.log.isPlain() }

// makeDurable is the leader's part of the order that makes a commit durable. Members
// have flushed their file data and segments before they ask.
func (c *committer) makeDurable() error {
	c.state.Commit.Number++
	c.state.Commit.Coordinator = c.coordinatorOfRecord()
	c.space.tree.freeUnused()
	if c.mayAppend() && c.inlineEdits() {
		switch written, err := c.log.append(); {
		case err != nil:
			return err
		case written:
			return c.slot.flushAndVerify() // as in step 4 of writeCommitBlock
		}
	}
	c.log.fold()
	if c.log.err != nil {
		return c.slot.explain(c.log.err)
	}
	return c.writeCommitBlock()
}

func (c *committer) inlineEdits() bool {
	return !c.unflushed && c.state.DirtyNodes() < maxInlineDirty && c.state.InlineEdits()
}

func (c *committer) writeCommitBlock() (err error) {
	// Most commits carry their changes in the commit block, and skip step 1.
	inline := c.inlineEdits()
	var replaced []btree.Location
	if !inline {
		// 1. Write the changed nodes, to claimed space that the durable tree does not use.
		replaced, err = c.space.tree.writeNodes()
		if err != nil {
			return c.slot.explain(err)
		}
	}
	if !inline || c.log.unflushed {
		// 2. Flush them, and any folded log. The device may reorder writes, and a crash
		// must not leave a commit block that points at blocks which never arrived.
		if err := c.vol.Meta.Flush(); err != nil {
			return err
		}
	}
	// 3. Write the commit block.
	if err := c.slot.writeCommit(&c.state.Commit); err != nil {
		return err
	}
	// 4. Flush it, so that it survives a crash, and meanwhile read the claims. A successor
	// writes its claim before it reads the commits, so if there is no newer claim now, every
	// successor will find this commit. For that it need only be visible. Reading them before
	// step 3 had ended would not do: this node could be paused in between, and then
	// acknowledge a commit that its successor never saw.
	if err := c.slot.flushAndVerify(); err != nil {
		return err
	}
	// 5. Only now may the blocks that the previous commit used be overwritten.
	c.space.tree.committed(replaced)
	c.log.restart()

	c.mustCommit, c.unflushed, c.log.unflushed = false, false, false
	return nil
}

// coordinatorOfRecord is empty once all members have left, so that any host or etcd
// cluster may coordinate the volume next.
func (c *committer) coordinatorOfRecord() string {
	for _, m := range c.state.Members {
		if m.Status != format.Gone {
			return c.coordinator.ID()
		}
	}
	return ""
}

func (c *committer) describeRoot() *leaderpb.Root {
	commit := &c.state.Commit
	root := &leaderpb.Root{
		Term: uint64(commit.Term), Number: commit.Number, Tree: commit.Root.Append(nil), Edits: []byte(commit.Edits),
		LastSeq: uint64(commit.LastSeq), NextNumber: commit.NextNumber,
		Depth: uint32(c.state.Version().Level0Depth()), Reclaiming: len(c.compactor.running) > 0 || c.compactor.unfinished,
		Meta: c.space.usage(format.Meta), Data: c.space.usage(format.Data),
		LogBase: c.log.base, LogLength: uint64(len(c.log.items)), TakesItems: c.log.isOpen(),
	}
	for id, m := range c.state.Members {
		root.AddDeparted(id, &m.Member)
	}
	return root
}
