package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/units"
	"github.com/scout-archive/scout/internal/volume/format"
)

// MaxAhead is the most files that can be kept staged ahead of a reader.
const MaxAhead = 10000

// notifyTimeout is how long a request that is safely stored waits to tell an agent.
const notifyTimeout = time.Second

// errCopyLost keeps archive from calling a file safe. The agent takes a lost copy for one that is made.
var errCopyLost = errors.New("a copy of it is lost; run scoutctl repo rebuild")

// A tierMover archives, stages, pins or unpins regular files.
type tierMover struct {
	*walk
	request *controlpb.FilesRequest
	meter   progressMeter

	accepted bool       // some path was fit for the verb
	asked    bool       // some file was put in the queue
	queue    []item     // for the agent
	queued   int        // bytes of their paths
	loaded   uint64     // bytes, into memory
	room     uint64     // bytes in the data region, once that is needed
	pending  *agentCall // the last that was begun
}

func (m *tierMover) apply(it item) error {
	m.accepted = m.accepted || it.Type() == format.Directory && m.request.Recursive
	return m.eachFile(it, m.request.Recursive, m.move)
}

func (m *tierMover) move(it item) error {
	if err := m.permit(it); err != nil {
		return m.fail(it, err)
	}
	m.accepted = true
	forAgent, err := m.begin(&it)
	if err != nil || !forAgent {
		m.meter.add(it.Size, true)
		return errors.Join(m.report(it, err, true), m.meter.show(0, 0))
	}
	// The queue is sent when the next file would not fit, so finish never finds it emptied.
	if len(m.queue) == BatchFiles || m.queued >= BatchBytes {
		if err := m.send(); err != nil {
			return err
		}
	}
	m.meter.add(it.Size, false)
	m.asked, m.queue, m.queued = true, append(m.queue, it), m.queued+len(it.below)
	return nil
}

// permit lets a reader stage, as reading would. The rest is for a file's writers and its owner.
func (m *tierMover) permit(it item) error {
	if m.request.Verb == controlpb.Verb_STAGE {
		return m.session.Tiering().PermitRecall(m.ctx, &it.Attr)
	}
	return m.session.Tiering().PermitRelease(m.ctx, &it.Attr)
}

// report counts a file that has been dealt with, and tells the caller if it failed.
func (m *tierMover) report(it item, failure error, already bool) error {
	switch {
	case failure != nil:
		return m.fail(it, failure)
	case already || m.outcomes.repeats(it):
		m.outcomes.already.Add(it.Size)
	case m.request.Verb == controlpb.Verb_STAGE:
		m.outcomes.done.Add(it.OfflineBytes)
	default:
		m.outcomes.done.Add(it.Size)
	}
	return nil
}

// begin does what this node can for a file, and reports whether the rest is for an agent.
func (m *tierMover) begin(it *item) (forAgent bool, err error) {
	switch m.request.Verb {
	case controlpb.Verb_UNPIN:
		return false, m.session.Tiering().SetPinned(m.ctx, it.Ino, false)
	case controlpb.Verb_PIN:
		if err := m.session.Tiering().SetPinned(m.ctx, it.Ino, true); err != nil {
			return false, err
		}
		a, err := m.session.Stat(m.ctx, it.Ino) // it may have been released just before
		return a.OfflineBytes > 0, err
	case controlpb.Verb_STAGE:
		if forAgent = it.OfflineBytes > 0 || m.request.Ahead != nil; !forAgent && m.request.Memory {
			err = m.load(it)
		} else if forAgent && m.request.Async && m.request.Ahead == nil {
			err = m.checkFit(it)
		}
		return forAgent, err
	}
	return true, nil
}

// checkFit refuses now what an agent would refuse when the caller has gone.
func (m *tierMover) checkFit(it *item) error {
	if m.room == 0 {
		capacity, err := m.member.Cluster.Capacity(m.ctx)
		if err != nil {
			return err
		}
		m.room = capacity
	}
	if it.OfflineBytes+it.OnlineBytes > m.room {
		return recall.ErrOversize
	}
	return nil
}

// load refuses a file that would push out of memory those loaded before it.
func (m *tierMover) load(it *item) error {
	bytes, allowed := it.Blocks*blockdev.BlockSize, m.member.Node.Data.Memory.Stats().Allowed
	if m.loaded > 0 && m.loaded+bytes > allowed {
		return fmt.Errorf("online, but not in memory: with the files before it, it exceeds the %s that this node can spare", units.FormatSize(int64(allowed)))
	}
	err := m.session.Tiering().LoadMemory(m.ctx, it.Ino)
	if err == nil {
		m.loaded += bytes
	}
	return err
}

// send stores the queue in the volume, or has the agents deal with it.
func (m *tierMover) send() (err error) {
	inos := make([]format.Ino, len(m.queue))
	for i, it := range m.queue {
		inos[i] = it.Ino
	}
	switch a := m.request.Ahead; {
	case a != nil:
		list := format.StageList{ID: a.List, UID: m.uid, Ahead: a.Files, Idle: a.Idle.AsDuration(), Since: rpc.Time(a.Since).Truncate(time.Millisecond)}
		err = m.member.Catalog.StageQueue.Extend(m.ctx, list, inos)
	case m.request.Async:
		err = m.member.Catalog.StageQueue.Enqueue(m.ctx, m.uid, inos)
	default:
		return m.await(m.askAgent(inos))
	}
	if err != nil {
		return err
	}
	for _, it := range m.queue {
		if err := m.report(it, nil, it.OfflineBytes == 0); err != nil {
			return err
		}
	}
	m.meter.addDone(m.queue)
	m.queue, m.queued = m.queue[:0], 0
	return errors.Join(m.flush(), m.meter.show(0, 0))
}

// An agentCall is files that the agents are working on.
type agentCall struct {
	items    []item
	inos     []format.Ino
	done     chan struct{}
	copied   map[format.Ino]bool // the files that needed no archiving
	lost     map[format.Ino]bool // those of them with a copy that is lost
	failures []error
	err      error
}

// askAgent does not wait, so that the walk, the agent's lookups and its writes overlap.
func (m *tierMover) askAgent(inos []format.Ino) *agentCall {
	ask := m.member.Agents.StageFiles
	if m.request.Verb == controlpb.Verb_ARCHIVE {
		ask = m.member.Agents.Archive
	}
	e := &agentCall{items: m.queue, inos: inos, done: make(chan struct{})}
	m.queue, m.queued = nil, 0
	m.agentCalls.Go(func() {
		defer close(e.done)
		if m.request.Verb == controlpb.Verb_ARCHIVE {
			e.err = m.noteCopies(e)
			if e.err != nil {
				return
			}
		}
		e.failures, e.err = ask(inode.WithRequester(m.ctx, inode.Requester{UID: m.uid}), inos)
	})
	return e
}

// noteCopies finds the files of a call that have every copy that their rule asks for.
func (m *tierMover) noteCopies(e *agentCall) error {
	var inos []format.Ino
	for i := range e.items {
		if e.items[i].ArchivedVersion == e.items[i].DataVersion {
			inos = append(inos, e.items[i].Ino)
		}
	}
	if len(inos) == 0 {
		return nil
	}
	files, err := m.member.Catalog.Backlog.Describe(m.ctx, inos)
	if err != nil {
		return err
	}
	found, err := m.member.Catalog.Copies.Assess(m.ctx, inos)
	if err != nil {
		return err
	}
	e.copied, e.lost = map[format.Ino]bool{}, map[format.Ino]bool{}
	for i, ino := range inos {
		e.copied[ino] = files[i].Requirement(time.Now()).Satisfied
		e.lost[ino] = e.copied[ino] && len(found[i].Lost) > 0
	}
	return nil
}

// await reports on the call before next, which may be nil.
func (m *tierMover) await(next *agentCall) error {
	e := m.pending
	m.pending = next
	if e == nil {
		return nil
	}
	stop := m.meter.watch(e.inos, m.request.Verb == controlpb.Verb_ARCHIVE)
	<-e.done
	stop()
	if e.err != nil {
		return e.err
	}
	for i, failure := range e.failures {
		if failure == nil && e.lost[e.inos[i]] {
			failure = errCopyLost
		}
		if m.request.Verb == controlpb.Verb_PIN && errors.Is(failure, syscall.ENOSPC) {
			failure = m.undoPin(e.items[i], failure)
		}
		if failure == nil && m.request.Memory {
			failure = m.load(&e.items[i])
		}
		if err := m.report(e.items[i], failure, e.copied[e.inos[i]]); err != nil {
			return err
		}
	}
	m.meter.addDone(e.items)
	return errors.Join(m.flush(), m.meter.show(0, 0))
}

// undoPin takes back a new pin on a file that there was no room to stage, and returns the failure to
// report. The staging reserve serves no pinned file, so the pin would leave this one unreadable.
func (m *tierMover) undoPin(it item, failure error) error {
	if it.Pinned {
		return failure
	}
	if err := m.session.Tiering().SetPinned(m.ctx, it.Ino, false); err != nil {
		return fmt.Errorf("%w; it stays pinned, since unpinning failed: %w", failure, err)
	}
	return failure
}

// drain sends what is left, and waits for all.
func (m *tierMover) drain() error {
	if err := m.send(); err != nil {
		return err
	}
	return m.await(nil)
}

func (m *tierMover) finish() error { return cmp.Or(m.complete(), m.meter.showLast()) }

// complete commits, so that df on any node shows the result.
func (m *tierMover) complete() error {
	switch verb := m.request.Verb; {
	case !m.accepted, verb == controlpb.Verb_STAGE && !m.asked:
		return nil
	case verb == controlpb.Verb_ARCHIVE:
		return m.drain() // even with no files, that sends the changes to the metadata backup
	case !m.asked:
		return m.member.Node.Commits.Sync(m.ctx)
	}
	if err := m.drain(); err != nil {
		return err
	}
	if m.request.Async || m.request.Ahead != nil {
		return errors.Join(m.notifyAgent(), m.member.Node.Commits.Sync(m.ctx))
	}
	return m.member.Node.Leader.SyncAll(m.ctx) // the agent's node did the writing
}

// notifyAgent tells an agent of what has been stored, or the caller that there is none.
func (m *tierMover) notifyAgent() error {
	ctx, cancel := context.WithTimeout(m.ctx, notifyTimeout)
	defer cancel()
	if _, err := m.member.Agents.Agent(node.Route{}).Prestage(ctx, &emptypb.Empty{}); errors.Is(err, node.ErrNoAgent) {
		return m.stream.Send(&controlpb.FileBatch{Notice: "the files are queued, but " + err.Error()})
	}
	return nil
}
