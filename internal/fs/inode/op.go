package inode

import (
	"context"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
)

// An Op is one try at an operation: a transaction of the node, with what the inodes need beside it.
type Op struct {
	*node.Tx
	Store *Store
	state *opState
}

// An opState is what the copies of an Op share.
type opState struct {
	// actor is zero for an operation that no user asked for.
	actor Actor
	// failure is where Save, which returns no error, leaves one.
	failure error
	// growth is where Save notes a file whose size has changed.
	growth growth
	// fixed is where Load and Save note the inodes that retention binds.
	fixed retentionGuard
}

// fail keeps the first error of the steps that return none.
func (s *opState) fail(err error) {
	if s.failure == nil {
		s.failure = err
	}
}

// Actor returns for whom the operation runs.
func (o Op) Actor() Actor { return o.state.actor }

// Validate returns why the operation's writes so far must not be applied: one of
// them has failed, retention forbids them, or they would take an account past its quota.
func (o Op) Validate() error {
	if o.state.failure != nil {
		return o.state.failure
	}
	if err := o.state.fixed.check(o); err != nil {
		return err
	}
	return o.enforceQuotas()
}

// ErrAgain ends a step that succeeded, and has the operation run again.
var ErrAgain = errors.New("more steps to go")

// StepItems is how many items one step of a long job removes.
const StepItems = 1024

// Do runs an operation on the volume's own records. It has no actor, so any check of permission in it refuses.
func (s *Store) Do(ctx context.Context, kind node.Kind, fn func(Op) error) error {
	return s.run(ctx, Actor{}, kind, fn)
}

// DoAs runs an operation for an actor. It refuses one that has no purpose with ErrNoActor.
func (s *Store) DoAs(ctx context.Context, actor Actor, kind node.Kind, fn func(Op) error) error {
	if err := actor.Check(); err != nil {
		return err
	}
	return s.run(ctx, actor, kind, fn)
}

// run runs an operation to its end. It runs fn again after ErrAgain, and after it
// has met a Need. It waits for that with no lock held, since the agent that can
// meet it must lock the same file.
func (s *Store) run(ctx context.Context, actor Actor, kind node.Kind, fn func(Op) error) error {
	var freed freeing
	for {
		var again bool
		state := &opState{actor: actor}
		reclaimed := s.reclaimer.Steps()
		err := s.Node.Do(ctx, kind, func(tx *node.Tx) error {
			state.growth, state.fixed, state.failure = growth{}, nil, nil
			o := Op{tx, s, state}
			err := fn(o)
			again = errors.Is(err, ErrAgain)
			if err != nil && !again {
				return err
			}
			return o.Validate()
		})
		if err == nil && state.growth.Ino != 0 {
			s.announce(ctx, &state.growth)
		}
		if err != nil && freed.helps(ctx, s, kind, err) {
			continue
		}
		if errors.Is(err, node.ErrSetAside) {
			return syscall.EDQUOT
		}
		// Reclaiming takes locks, for which the other kinds must not wait.
		mayReclaim := kind == node.Adding || kind == node.Staging
		if mayReclaim && errors.Is(err, syscall.ENOSPC) && s.reclaimer.MakeRoom(ctx, reclaimed) {
			continue
		}
		if need, ok := errors.AsType[Need](err); ok {
			err = need.Await(ctx, s, kind)
			again = true
			freed.tries = 0 // The agent counts what is set aside as free, and so may have done nothing.
		}
		if err != nil || !again {
			return err
		}
	}
}
