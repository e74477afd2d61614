// Package agentpb is what nodes ask of archive agents and outside agents. It holds no
// logic, so a caller need not import the agent.
package agentpb

import (
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/rpc"
)

// These two keep Outcomes within the size of one message.
const (
	// MaxFiles is the most files in a FilesRequest.
	MaxFiles       = 10000
	maxFailureText = 1000
)

// fileErrnos is the causes that are about the caller's file, the most telling first.
var fileErrnos = []syscall.Errno{syscall.ESTALE, syscall.ENOSPC, syscall.EISDIR, syscall.EINVAL}

// FileFailure returns an agent's failure to deal with a file, or nil for nil. Its cause is
// rpc.ErrVersionMoved, one of fileErrnos, or else EIO. Any other errno is about the repo:
// a program must not hear ENOENT for its file because a folder of the repo is missing.
func FileFailure(err error) *rpc.Error {
	failure := rpc.NewError(err).Shorten(maxFailureText)
	if failure == nil {
		return nil
	}
	failure.Errno = uint32(syscall.EIO)
	for _, errno := range fileErrnos {
		if errors.Is(err, errno) {
			failure.Errno = uint32(errno)
			break
		}
	}
	return failure
}

// NewOutcomes returns the answer that has a failure, or nil, for each file.
func NewOutcomes(failures []error) *Outcomes {
	answer := &Outcomes{Outcomes: make([]*Outcome, len(failures))}
	for i, err := range failures {
		answer.Outcomes[i] = &Outcome{Failure: FileFailure(err)}
	}
	return answer
}

// Failures undoes NewOutcomes, for a request that named so many files.
func (o *Outcomes) Failures(files int) ([]error, error) {
	if len(o.GetOutcomes()) != files {
		return nil, errors.New("the archive agent's answer makes no sense; run the same version on every node")
	}
	failures := make([]error, files)
	for i, outcome := range o.GetOutcomes() {
		failures[i] = outcome.GetFailure().Err()
	}
	return failures, nil
}

// Overdue returns how late the most overdue file was when the backlog was measured.
func (b *Backlog) Overdue() time.Duration {
	if b.GetOldestDue() == nil {
		return 0
	}
	return max(0, b.GetMeasured().AsTime().Sub(b.GetOldestDue().AsTime()))
}
