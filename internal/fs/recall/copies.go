package recall

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// SetRepos has ReadCopy use another client, such as one that reads the repos from this node while no agent runs.
func (c *Agents) SetRepos(repos agentpb.ReposClient) { c.repos.Store(&repos) }

// ReadCopy implements inode.CopyReader. Unless SetRepos has been called, it gives ErrNoAgent while no agent runs.
func (c *Agents) ReadCopy(ctx context.Context, file format.Label, run format.Run) ([]byte, error) {
	repos := agentpb.NewReposClient(c.node.Leader.To(node.Route{}))
	if set := c.repos.Load(); set != nil {
		repos = *set
	}
	answer, err := repos.ReadCopy(ctx, &agentpb.ReadCopyRequest{Ino: uint64(file.Ino), DataVersion: uint64(file.Version), Offset: run.Offset, Length: run.Length})
	if n := uint64(len(answer.GetData())); n != 0 && n != run.Length {
		return nil, errors.New("the archive agent's answer makes no sense; run the same version on every node")
	}
	return answer.GetData(), err
}

// ReadOutsideCopy implements inode.CopyReader.
func (c *Agents) ReadOutsideCopy(ctx context.Context, file format.Label, run format.Run) ([]byte, error) {
	piece := filedata.ReadRequest{Ino: file.Ino, Version: file.Version, Run: run, Data: make([]byte, run.Length)}
	if err := c.FillOutside(ctx, &piece); err != nil {
		return nil, err
	}
	return piece.Data, nil
}
