package recall

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These two keep an answer within the size of one message.
const (
	maxQuestionInos = 10000
	maxFailureText  = 1000
)

const filesMethod = "files"

type verb string

const (
	verbStage      verb = "stage"
	verbStageFiles verb = "stage-files"
	verbArchive    verb = "archive"
	// verbWait is never answered. It keeps a call that waits for its turn in the leader's list of waiters.
	verbWait verb = "wait"
)

// A question goes to the agent through the leader, as JSON. The answer is a
// list with a failure, or null, for each inode.
type question struct {
	Verb           verb
	Inos           []format.Ino
	Offset, Length uint64
	UID            uint32
	Reason         inode.StageReason
}

// A failure is an error on its way back from the agent.
type failure struct {
	Cause string // a key of causes, or empty
	Text  string
}

var causes = map[string]error{
	"ENOSPC": syscall.ENOSPC, "ESTALE": syscall.ESTALE, "EISDIR": syscall.EISDIR, "EINVAL": syscall.EINVAL,
	"moved": inode.ErrVersionMoved,
}

func newFailure(err error) *failure {
	if err == nil {
		return nil
	}
	f := &failure{Text: err.Error()}
	if len(f.Text) > maxFailureText {
		f.Text = f.Text[:maxFailureText] + "…"
	}
	for name, cause := range causes {
		if errors.Is(err, cause) {
			f.Cause = max(f.Cause, name) // the same choice every time
		}
	}
	return f
}

func (f *failure) Error() string { return f.Text }

func (f *failure) Unwrap() error {
	if cause := causes[f.Cause]; cause != nil {
		return cause
	}
	return syscall.EIO
}

// ask sends q by way of route, which says whom to ask.
func (c *Agents) ask(ctx context.Context, q question, route node.Question) (_ []error, err error) {
	q.UID, route.Method = agentapi.UserOf(ctx).UID, filesMethod
	route.Body, err = json.Marshal(q)
	if err != nil {
		return nil, err
	}
	var answer []*failure
	err = c.node.Leader.Ask(ctx, route, func(body []byte) error {
		return json.Unmarshal(body, &answer)
	})
	if err != nil {
		return nil, err
	}
	if len(answer) != len(q.Inos) {
		return nil, errors.New("the archive agent's answer makes no sense; run the same version on every node")
	}
	failures := make([]error, len(answer))
	for i, f := range answer {
		if f != nil {
			failures[i] = f
		}
	}
	return failures, nil
}

func (c *Agents) askForEach(ctx context.Context, v verb, inos []format.Ino, affinity uint32) ([]error, error) {
	failures := make([]error, 0, len(inos))
	for batch := range slices.Chunk(inos, maxQuestionInos) {
		some, err := c.ask(ctx, question{Verb: v, Inos: batch}, node.Question{Affinity: affinity})
		if err != nil {
			return nil, err
		}
		failures = append(failures, some...)
	}
	return failures, nil
}

// stageAmong gives each agent the files whose readers it would serve.
func (c *Agents) stageAmong(ctx context.Context, agents int, inos []format.Ino) ([]error, error) {
	shares, places := make([][]format.Ino, agents), make([][]int, agents)
	for i, ino := range inos {
		at, _ := c.queue.Locate(ctx, ino) // the agent meets the same error
		agent := at.Affinity % uint32(agents)
		shares[agent], places[agent] = append(shares[agent], ino), append(places[agent], i)
	}
	failures := make([]error, len(inos))
	asking, ctx := errgroup.WithContext(ctx)
	for agent, share := range shares {
		asking.Go(func() error {
			some, err := c.askForEach(ctx, verbStageFiles, share, uint32(agent))
			for i, failure := range some {
				failures[places[agent][i]] = failure
			}
			return err
		})
	}
	if err := asking.Wait(); err != nil {
		return nil, err
	}
	return failures, nil
}

// Stage returns once an agent has brought a range of a file online. With none running, it waits for one.
func (c *Agents) Stage(ctx context.Context, ino format.Ino, offset, length uint64) error {
	waits := &c.node.Counters().StageWaits
	defer waits.Leave(waits.Enter())
	waiter := c.newWaiter(ctx, ino, length)
	switch {
	case c.HeldOutside(ctx, ino):
		// Such a file takes no turn, since only its agent can release it to make room for the next.
		_, err := c.askOutside(ctx, outsideQuestion{Ino: ino, Run: format.Run{Offset: offset, Length: length}}, waiter)
		return err
	case inode.StageReasonOf(ctx) == inode.ToKeep:
		return c.stageInTurn(ctx, waiter, func(ctx context.Context) error { return c.askToStage(ctx, ino, offset, length, waiter) })
	}
	return c.askToStage(ctx, ino, offset, length, waiter)
}

func (c *Agents) askToStage(ctx context.Context, ino format.Ino, offset, length uint64, waiter *wire.Waiter) error {
	at, _ := c.queue.Locate(ctx, ino) // the agent meets the same error
	failures, err := c.ask(ctx, question{Verb: verbStage, Inos: []format.Ino{ino}, Offset: offset, Length: length, Reason: inode.StageReasonOf(ctx)},
		node.Question{Wait: true, Affinity: at.Affinity, Waiter: waiter})
	if err != nil || failures[0] == nil {
		return err
	}
	if c.HeldOutside(ctx, ino) {
		return nil // it has been changed and released meanwhile, and the caller will look again
	}
	for _, expected := range []error{syscall.ENOSPC, syscall.ESTALE} {
		if errors.Is(failures[0], expected) {
			return expected
		}
	}
	return fmt.Errorf("stage inode %d: %w", ino, failures[0])
}

func answerFiles(ctx context.Context, agent Agent, body []byte, send func([]byte) error) error {
	var q question
	if err := json.Unmarshal(body, &q); err != nil {
		return err
	}
	failures, err := q.put(agentapi.WithUser(ctx, agentapi.User{UID: q.UID}), agent)
	if err != nil {
		return err
	}
	answer := make([]*failure, len(failures))
	for i, err := range failures {
		answer[i] = newFailure(err)
	}
	if body, err = json.Marshal(answer); err != nil {
		return err
	}
	return send(body)
}

func (q question) put(ctx context.Context, agent Agent) ([]error, error) {
	switch {
	case q.Verb == verbStage && len(q.Inos) == 1:
		err := agent.Stage(inode.WithStageReason(ctx, q.Reason), q.Inos[0], q.Offset, q.Length)
		return []error{err}, ctx.Err()
	case q.Verb == verbWait:
		<-ctx.Done()
		return nil, ctx.Err()
	case q.Verb == verbStageFiles && len(q.Inos) <= maxQuestionInos:
		return agent.StageFiles(ctx, q.Inos)
	case q.Verb == verbArchive && len(q.Inos) <= maxQuestionInos:
		return agent.Archive(ctx, q.Inos)
	}
	return nil, fmt.Errorf("the archive agent cannot %.40q %d files; run the same version on every node", q.Verb, len(q.Inos))
}
