package recall

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

// outsideFiles is how many files one call has the outside agents stage at once.
const outsideFiles = 8

// An OutsideAgent keeps copies of its own. Its methods return ErrNoAgent if it is
// about to leave, and the request then goes to another.
type OutsideAgent interface {
	// Stage returns once no part of a range of a file is held outside.
	Stage(ctx context.Context, ino format.Ino, r format.Run) error
	// Read returns up to MaxIO bytes of its copy of a version.
	Read(ctx context.Context, ino format.Ino, version format.DataVersion, r format.Run) ([]byte, error)
}

// noOutsideAgent is the ErrNoAgent of a file that scoutd archive cannot help with.
type noOutsideAgent struct{}

func (noOutsideAgent) Error() string {
	return "an outside agent holds the file's data, and none is running; start it"
}

func (noOutsideAgent) Unwrap() error { return node.ErrNoAgent }

// An outsideQuestion asks for a range to be staged, or with a Version, to be read.
type outsideQuestion struct {
	Ino     format.Ino
	Run     format.Run
	Version format.DataVersion
}

// An outsideAnswer ends the search for an agent. Other failures let the next one try.
type outsideAnswer struct {
	Node format.MemberID
	Data []byte
	// Cause is one of conclusive, or empty.
	Cause string
}

// conclusive is the causes that another agent would meet too.
var conclusive = []string{"ENOSPC", "ESTALE", "moved"}

const outsideMethod call.Method[outsideQuestion, outsideAnswer] = wire.OutsideMethod

// HeldOutside reports whether a file has offline data that only an outside agent
// can stage. If it cannot tell, whoever tries to stage the file meets the same error.
func (c *Agents) HeldOutside(ctx context.Context, ino format.Ino) bool {
	a, err := c.store.Attr(ctx, ino)
	return err == nil && a.HeldOutside
}

// StageEitherWay has the outside agents stage the files that they hold, and gives the others to fromRepos.
func (c *Agents) StageEitherWay(ctx context.Context, inos []format.Ino, fromRepos func(context.Context, []format.Ino) ([]error, error)) ([]error, error) {
	failures := make([]error, len(inos))
	var others []format.Ino
	var places []int
	var asking errgroup.Group
	asking.SetLimit(outsideFiles)
	for i, ino := range inos {
		if !c.HeldOutside(ctx, ino) {
			others, places = append(others, ino), append(places, i)
			continue
		}
		asking.Go(func() error {
			_, failures[i] = c.askOutside(ctx, outsideQuestion{Ino: ino, Run: format.Run{Length: format.MaxFileSize}}, nil)
			return ctx.Err()
		})
	}
	if err := asking.Wait(); err != nil || len(others) == 0 {
		return failures, err
	}
	some, err := fromRepos(ctx, others)
	for i, failure := range some {
		failures[places[i]] = failure
	}
	return failures, err
}

// FillOutside reads a piece from an outside agent, by way of the leader. To stage
// it instead could wait for room, and so for the very copy that wants the piece.
func (c *Agents) FillOutside(ctx context.Context, p *filedata.ReadRequest) error {
	data, err := c.askOutside(ctx, outsideQuestion{Ino: p.Ino, Run: p.Run, Version: p.Version}, nil)
	if err == nil && copy(p.Data, data) != len(p.Data) {
		return errors.New("the outside agent's answer makes no sense; run the same version on every node")
	}
	return err
}

// askOutside waits for an agent to start only on behalf of a waiter.
func (c *Agents) askOutside(ctx context.Context, q outsideQuestion, waiter *wire.Waiter) ([]byte, error) {
	answer, err := outsideMethod.Last(ctx, func(ctx context.Context, method string, body []byte, each func([]byte) error) error {
		return c.node.Leader.Ask(ctx, node.Question{Method: method, Body: body, Affinity: c.lastOutside.Load(), Wait: waiter != nil, Waiter: waiter}, each)
	}, q)
	switch {
	case errors.Is(err, node.ErrNoAgent):
		return nil, noOutsideAgent{}
	case errors.Is(err, syscall.ECANCELED), err != nil && (ctx.Err() != nil || context.Cause(c.node.Context()) != nil):
		return nil, err
	case err != nil:
		return nil, &failure{Text: fmt.Sprintf("the outside agent could not supply inode %d: %v", q.Ino, err)}
	}
	c.lastOutside.Store(uint32(answer.Node))
	return answer.Data, causes[answer.Cause]
}

func (c *Agents) answerOutside(ctx context.Context, q outsideQuestion, send func(outsideAnswer) error) (err error) {
	answer := outsideAnswer{Node: c.node.ID()}
	if q.Version == 0 {
		err = c.outside.Stage(ctx, q.Ino, q.Run)
	} else {
		answer.Data, err = c.outside.Read(ctx, q.Ino, q.Version, q.Run)
	}
	switch f := newFailure(err); {
	case f == nil:
	case errors.Is(err, node.ErrNoAgent) || context.Cause(c.node.Context()) != nil:
		return nil
	case slices.Contains(conclusive, f.Cause):
		answer.Cause = f.Cause
	default:
		return f
	}
	return send(answer)
}
