package client

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
)

// An Agent moves file contents between the volume and the archive, for all nodes.
type Agent interface {
	// Stage returns once a range of a file is online.
	Stage(ctx context.Context, ino Ino, offset, length uint64) error
}

// Release frees the blocks of a file whose contents have a copy, and marks them
// offline. Times, size and data version stay as they are. It fails with
// ErrVersionMoved or ErrNoCopy unless version is current and has a copy.
func (c *Client) Release(ctx context.Context, ino Ino, version DataVersion) error {
	return c.fs.Release(ctx, ino, version)
}

// Stage is how an agent brings a range online, with bytes that it has verified.
// The range starts on a block, and ends on one or at the end of the file. Parts
// of it that are not offline are left alone.
func (c *Client) Stage(ctx context.Context, ino Ino, version DataVersion, p []byte, offset uint64) error {
	return c.fs.Stage(ctx, ino, version, p, offset)
}

// AwaitOnline has the agent stage all of a file. With no agent running, it waits for one.
func (c *Client) AwaitOnline(ctx context.Context, ino Ino) error { return c.fs.AwaitOnline(ctx, ino) }

type stageQuestion struct {
	Ino            Ino
	Offset, Length uint64
}

func (c *Client) awaitStage(ctx context.Context, ino Ino, offset, length uint64) error {
	question, err := json.Marshal(stageQuestion{ino, offset, length})
	if err != nil {
		return err
	}
	failure, err := c.node.Ask(ctx, question, true)
	if err == nil && len(failure) > 0 {
		err = fmt.Errorf("stage inode %d: %w", ino, errors.New(string(failure)))
	}
	return err
}

func answerer(agent Agent) func(context.Context, []byte) ([]byte, error) {
	if agent == nil {
		return nil
	}
	return func(ctx context.Context, question []byte) ([]byte, error) {
		var q stageQuestion
		if err := json.Unmarshal(question, &q); err != nil {
			return nil, err
		}
		if err := agent.Stage(ctx, q.Ino, q.Offset, q.Length); err != nil {
			return []byte(err.Error()), nil
		}
		return nil, nil
	}
}
