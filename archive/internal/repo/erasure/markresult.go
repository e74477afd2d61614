package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// A markResult is the outcome of reading a component's mark.
type markResult struct {
	component
	mark mark  // as found, even if it is the wrong one
	err  error // nil if the mark belongs there
}

type markResults []markResult

func (m markResult) failure() error {
	if errors.Is(m.err, repo.ErrForeign) {
		return fmt.Errorf("%s: %w", m.path, m.err)
	}
	return m.unavailable(m.err)
}

func (ms markResults) healthy() markResults {
	return slices.DeleteFunc(slices.Clone(ms), func(m markResult) bool { return m.err != nil })
}

// firstFailure reports a component that cannot be used, if there is one.
func (ms markResults) firstFailure(ctx context.Context) error {
	for _, m := range ms {
		if m.err != nil {
			return cmp.Or(ctx.Err(), m.unavailable(m.err))
		}
	}
	return nil
}

// owner gives the newest owner in the marks that were read.
func (ms markResults) owner() (owner repo.Identity, found bool) {
	for _, m := range ms.healthy() {
		if !found || m.mark.Epoch > owner.Epoch {
			owner, found = m.mark.Owner(), true
		}
	}
	return owner, found
}

// checkSuccessor fails if any mark shuts self out.
func (ms markResults) checkSuccessor(self repo.Identity) error {
	for _, m := range ms.healthy() {
		if m.mark.Owner().Supersedes(self) {
			return repo.NotOwner(m.mark.Owner(), self)
		}
	}
	return nil
}

// checkOwner fails unless the newest of the marks that were read are self's. An older
// mark among them does no harm: its folder was unreachable during a takeover.
func (ms markResults) checkOwner(self repo.Identity) error {
	if owner, found := ms.owner(); found && owner.Epoch != self.Epoch {
		return repo.NotOwner(owner, self)
	}
	return ms.checkSuccessor(self)
}

func (ms markResults) byComponent() map[component]markResult {
	index := make(map[component]markResult, len(ms))
	for _, m := range ms {
		index[m.component] = m
	}
	return index
}
