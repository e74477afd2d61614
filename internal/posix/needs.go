package posix

import (
	"context"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
)

// A need ends an operation that can go on once the agent has done something.
type need interface {
	error
	await(ctx context.Context, fs *FS, kind node.Kind) error
}

// offline needs a range staged.
type offline struct {
	ino            Ino
	offset, length uint64
	reason         StageReason
}

func (offline) Error() string { return "the file is offline" }

func (n offline) await(ctx context.Context, fs *FS, _ node.Kind) error {
	var whole []Ino
	if n.length > MaxIO+blockSize {
		whole = []Ino{n.ino} // or its start would be released to make room for its end
	}
	defer fs.heat.awaiting(whole...)()
	return fs.opts.Stage(WithStageReason(ctx, n.reason), n.ino, n.offset, n.length)
}

// noRoom needs other files released.
type noRoom struct {
	ino    Ino
	blocks uint64
	// staging lets the file itself be released, which is how one larger than the device is read.
	staging bool
	// borrowing counts the staging reserve as room.
	borrowing bool
}

func (noRoom) Error() string { return "the data region is full" }

// mayWaitForRoom is false of write-back. A lock is given up only once that is done, and the agent may be waiting for the lock.
func mayWaitForRoom(ctx context.Context, kind node.Kind) bool {
	return kind != node.WritingBack && StageReasonOf(ctx) != ToReadAhead
}

func (n noRoom) await(ctx context.Context, fs *FS, kind node.Kind) error {
	if fs.opts.MakeRoom == nil || !mayWaitForRoom(ctx, kind) {
		return syscall.ENOSPC
	}
	if !n.borrowing {
		reserve, err := fs.node.StagingReserve(ctx)
		if err != nil {
			return err
		}
		n.blocks += reserve
	}
	if !n.staging {
		defer fs.heat.awaiting(n.ino)()
	}
	return fs.opts.MakeRoom(ctx, n.blocks, n.borrowing)
}
