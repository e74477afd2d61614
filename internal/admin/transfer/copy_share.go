package transfer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/zeebo/blake3"
	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/admin/transfer/share"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
)

const (
	// firstWorker is the number of the worker that starts the walk.
	firstWorker = 1
	// roundPause lets the other workers of a broken round stop. The board makes sure of that, unless it was lost too.
	roundPause = 250 * time.Millisecond
)

var errBadTask = errors.New("another worker's message makes no sense; run the same version of scoutctl on all hosts")

// A SharedJob is where a copy finds the others that it shares the work with.
type SharedJob struct {
	Board share.Board
	// Name is the same for all runs that must keep out of each other's way.
	Name string
	// Sides tells this source and destination from all others. Runs that differ in it, or in their options, take turns.
	Sides string
}

// A sharing is a copier's part in a shared job. The methods that a copy calls
// whether or not it is shared work on nil, and say so.
type sharing struct {
	*share.Worker
	copier *copier
	// gatherers is among how many workers the linked names are divided.
	gatherers uint32
	// loans has a chan<- bool for each chunk that another worker has, by the id of its task.
	loans    sync.Map
	lastLoan atomic.Uint64
}

func newSharing(c *copier, phases int) *sharing {
	s, o := &sharing{copier: c}, &c.o
	name := blake3.Sum256([]byte(o.Job.Name))
	work := blake3.Sum256(fmt.Appendf(nil, "%q %q %q %q %t %t", o.Job.Sides, c.a.Top, &o.Exclude, &o.Window, o.Delete, o.Offline != nil))
	s.Worker = share.New(c.ctx, share.Options{
		Board: o.Job.Board, Join: &boardpb.Join{Name: string(name[:]), Work: string(work[:]), Phases: uint32(phases)},
		// Spare tasks keep the worker busy while it waits to be given more.
		Tasks: 2 * c.Workers, Run: s.runTask, Abort: c.abort,
		Failures: func() *boardpb.Failures {
			return &boardpb.Failures{All: c.Counts.Failed.Load(), Uncopied: c.uncopied.Load()}
		},
	})
	return s
}

// isFirst reports whether this worker does what only one must. It is true for nil.
func (s *sharing) isFirst() bool { return s == nil || s.State().GetWorker() == firstWorker }

// othersFailures has at least those of the phases that are over. There are none for nil.
func (s *sharing) othersFailures() *boardpb.Failures {
	if s == nil {
		return nil
	}
	return s.State().GetFailures()
}

// offer gives a task away if another worker has room for it. It is false for nil.
func (s *sharing) offer(t *boardpb.Task) bool {
	return s != nil && s.Offer(func() []byte { return s.encode(t) })
}

func (s *sharing) send(to uint32, t *boardpb.Task) { s.Send(to, s.encode(t)) }

func (s *sharing) encode(t *boardpb.Task) []byte {
	body, err := proto.Marshal(t)
	s.copier.check(err)
	return body
}

// bucketOf returns a hash that all names of a file have in common, on both sides. It is empty for nil.
func (s *sharing) bucketOf(e *tree.Entry) string {
	if s == nil {
		return ""
	}
	sum := blake3.Sum256(binary.BigEndian.AppendUint64(nil, e.DataSize()))
	return string(sum[:4])
}

func (s *sharing) gathererOf(bucket string) uint32 {
	return firstWorker + binary.BigEndian.Uint32([]byte(bucket))%s.gatherers
}

// isGatherer reports whether a linked name belongs with this worker. It is true for nil.
func (s *sharing) isGatherer(e *tree.Entry) bool {
	return s == nil || s.gathererOf(s.bucketOf(e)) == s.State().GetWorker()
}

// parseTask refuses a path that would lead out of the source.
func parseTask(body []byte, top string) (*boardpb.Task, error) {
	t := new(boardpb.Task)
	if proto.Unmarshal(body, t) != nil || rpc.RequireKnown(t) != nil || t.GetKind() == boardpb.Task_UNKNOWN {
		return nil, errBadTask
	}
	for _, path := range t.GetPaths() {
		if !tree.IsWithin(path, top) || strings.Contains("/"+path+"/", "/../") || len(path) > 2*tree.MaxPath {
			return nil, errBadTask
		}
	}
	return t, nil
}

// runTask returns once a task from another worker is done.
func (s *sharing) runTask(from uint32, body []byte) {
	t, err := parseTask(body, s.copier.a.Top)
	if !s.copier.check(err) {
		return
	}
	s.copier.run(t.GetInOrder(), func(c *copier) {
		switch t.GetKind() {
		case boardpb.Task_DIRECTORY:
			for _, dir := range c.describe(t.GetPaths()) {
				c.walk(&dir, t.GetFresh())
			}
		case boardpb.Task_ENTRIES:
			c.visitPaths(t.GetPaths(), t.GetFresh())
		case boardpb.Task_FILES:
			c.copyPaths(t.GetPaths())
		case boardpb.Task_CHUNK:
			c.movers.start(func() { s.answerLoan(from, t, writeLentChunk(c, t)) })
		case boardpb.Task_CHUNK_WRITTEN, boardpb.Task_CHUNK_RETURNED:
			s.endLoan(t)
		case boardpb.Task_LINKED:
			for _, path := range t.GetPaths() {
				c.postpone(c.gathered, record{path: path})
			}
		case boardpb.Task_LAST_DIRECTORIES:
			for _, path := range t.GetPaths() {
				c.lastDirs.Add(record{depthKey(path), path})
			}
		}
	})
}
