package posix

import (
	"context"

	"github.com/scout-archive/scout/internal/volume/format"
)

// The staging reserve keeps offline files readable when writers have filled the
// data region and nothing can be archived. That holds for as long as every block
// taken from it can be released again. So only a reader's staging takes from it,
// only for a file that the agent may release, and while any of it is taken, no
// file that could be released is changed or pinned. A truncate cuts such a file; see cut.go.

// A StageReason says why a range is staged, which decides the space that it may take.
type StageReason uint8

const (
	// ToKeep is for a file that is to be whole: to be changed, or on request. It stops at the staging reserve.
	ToKeep StageReason = iota
	// ToRead is for a read that waits. It may use the staging reserve.
	ToRead
	// ToReadAhead is a guess. It never waits for room, which could be made by releasing what the reader waits for.
	ToReadAhead
)

type stageReasonKey struct{}

// WithStageReason returns a context under which Stage, and Options.Stage, work for that reason.
func WithStageReason(ctx context.Context, reason StageReason) context.Context {
	return context.WithValue(ctx, stageReasonKey{}, reason)
}

// StageReasonOf returns ToKeep unless WithStageReason has said otherwise.
func StageReasonOf(ctx context.Context) StageReason {
	reason, _ := ctx.Value(stageReasonKey{}).(StageReason)
	return reason
}

// releasable reports whether the agent may free the file's blocks with no new copy.
func (in *inode) releasable() bool {
	return in.InRepos() && in.Flags&format.FlagPinned == 0
}

// mayBorrow reports whether staging a file may use the staging reserve.
func (o op) mayBorrow(in *inode) bool {
	return in.releasable() && StageReasonOf(o.Context()) != ToKeep
}

// prepareToKeep must come before whatever stops a file from being released. If the
// file's blocks may be a part of the staging reserve, other files must go first.
func (o op) prepareToKeep(in *inode) error {
	if !in.releasable() || in.OnlineBlocks == 0 {
		return nil
	}
	whole, err := o.StagingReserveWhole()
	if err != nil || whole {
		return err
	}
	return noRoom{ino: in.ino}
}
