// Package upkeep examines and mends repos: status, scrub and rebuild. Its Watch
// keeps the health of the whole archive at hand, for monitoring, and its
// Scheduler runs scrub, rebuild, gc and repack unasked.
//
// What is known of damage is in the volume: each object's record has its bad
// pieces, and each repo has a cursor for its scrub and one for its rebuild. A
// cursor moves only after the record of the object that it passes, so either
// can be killed at any moment and run again.
//
// A repo mends an object in place while it can read it. One that it cannot read
// is unreachable if components that are away might change that, and is then
// left alone. Otherwise it is lost, and what it held is copied again from
// wherever that still is. A part leaves a lost object only in the operation
// that points it at a durable replacement; gc removes the remains.
//
// Nothing here needs the stager or the copier, so any node that reaches the repos can do it.
// The exception is a cut file whose base is lost, which an agent is asked to archive.
package upkeep

import (
	"context"

	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Keeper serves the requests of one node.
type Keeper struct{ Policies *policy.Source }

// chosen returns the repo that a request names, or all of them.
func (k Keeper) chosen(ctx context.Context, name string) (*policy.Policy, []config.Repo, error) {
	p, err := k.Policies.Current(ctx)
	if err != nil {
		return nil, nil, err
	}
	repos, err := p.Choose(name)
	return p, repos, err
}

// eachDurable passes the objects that a repo should hold, oldest first.
func eachDurable(ctx context.Context, c *member.Member, repo string, fn func(*format.Object) error) error {
	if err := c.Node.Commits.Sync(ctx); err != nil { // the list comes from the last commit
		return err
	}
	return objectio.Each(ctx, c.Catalog, repo, func(obj *format.Object) error {
		if len(obj.Placement) == 0 {
			return nil
		}
		return fn(obj)
	})
}

func marked(obj *format.Object) bool { return obj.Degraded || obj.Lost }

// writtenOff reports whether an object is recorded as lost, and takes a copy from no file.
func writtenOff(ctx context.Context, c *member.Member, obj *format.Object) (bool, error) {
	if !obj.Lost {
		return false, nil
	}
	refs, err := c.Catalog.Objects.Refs(ctx, obj.ID, 0, 1)
	return len(refs) == 0, err
}
