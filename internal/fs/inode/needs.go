package inode

import (
	"context"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Need ends an operation that can go on once the agent has done something.
type Need interface {
	error
	Await(ctx context.Context, s *Store, kind node.Kind) error
}

// NeedStage needs a range staged.
type NeedStage struct {
	Ino            format.Ino
	Offset, Length uint64
	Reason         StageReason
}

// Error is what a caller that cannot wait reports.
func (NeedStage) Error() string { return "the file is offline" }

// Await returns once an agent has staged the range.
func (n NeedStage) Await(ctx context.Context, s *Store, _ node.Kind) error {
	var whole []format.Ino
	if n.Length > MaxIO+blockdev.BlockSize {
		whole = []format.Ino{n.Ino} // or its start would be released to make room for its end
	}
	defer s.Heat.Awaiting(whole...)()
	return s.Agent.Stage(WithStageReason(ctx, n.Reason), n.Ino, n.Offset, n.Length)
}

// NeedRoom needs other files released.
type NeedRoom struct {
	Ino    format.Ino
	Blocks uint64
	// Staging lets the file itself be released, which is how one larger than the device is read.
	Staging bool
	// Borrowing counts the staging reserve as room.
	Borrowing bool
}

// Error is what a caller that cannot wait reports.
func (NeedRoom) Error() string { return "the data region is full" }

// mayWaitForRoom is false of write-back. A lock is given up only once that is done, and the agent may be waiting for the lock.
func mayWaitForRoom(ctx context.Context, kind node.Kind) bool {
	return kind != node.WritingBack && StageReasonOf(ctx) != ToReadAhead
}

// Await returns once an agent has made room, or ENOSPC if it cannot or the operation must not wait.
func (n NeedRoom) Await(ctx context.Context, s *Store, kind node.Kind) error {
	if !mayWaitForRoom(ctx, kind) {
		return syscall.ENOSPC
	}
	if !n.Borrowing {
		reserve, err := s.Node.StagingReserve(ctx)
		if err != nil {
			return err
		}
		n.Blocks += reserve
	}
	if !n.Staging {
		defer s.Heat.Awaiting(n.Ino)()
	}
	return s.Agent.MakeRoom(ctx, n.Blocks, n.Borrowing)
}

// The staging reserve keeps offline files readable when writers have filled the
// data region and nothing can be archived. That holds for as long as every block
// taken from it can be released again. So only a reader's staging takes from it,
// only for a file that the agent may release, and while any of it is taken, no
// file that could be released is changed or pinned. A truncate cuts such a file; see Op.CutContents.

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

// WithStageReason returns a context under which staging is for that reason.
func WithStageReason(ctx context.Context, reason StageReason) context.Context {
	return context.WithValue(ctx, stageReasonKey{}, reason)
}

// StageReasonOf returns ToKeep unless WithStageReason has said otherwise.
func StageReasonOf(ctx context.Context) StageReason {
	reason, _ := ctx.Value(stageReasonKey{}).(StageReason)
	return reason
}

type openingKey struct{}

// WhileOpening returns a context for a call that waits for a file before it has opened it.
func WhileOpening(ctx context.Context) context.Context {
	return context.WithValue(ctx, openingKey{}, true)
}

// IsOpening reports whether a context came from WhileOpening.
func IsOpening(ctx context.Context) bool { return ctx.Value(openingKey{}) != nil }

// NeedWhole returns the need to have all of a file staged, to be kept online.
func (in *Inode) NeedWhole() error { return NeedStage{Ino: in.Ino, Length: in.Size, Reason: ToKeep} }
