package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/scout-archive/scout/archive/internal/ingest"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
)

// What only scoutd needs, to copy files past the device.
type (
	// DirectWriter writes the same object to each of some repos.
	DirectWriter = ingest.Writer
	// DirectEntry describes a file to a DirectWriter.
	DirectEntry = object.Entry
)

// Direct moves contents between a program and the repos, past the device and the
// agents. Its host must be able to reach the repos.
type Direct struct {
	s    *session
	once sync.Once // starts the stager
}

// NewDirect returns a Direct that works until ctx ends.
func NewDirect(ctx context.Context, c *member.Member) *Direct {
	return &Direct{s: New(Options{}).newSession(ctx, c)}
}

// Wait returns once nothing is using the client. The context has ended, and no call is running.
func (d *Direct) Wait() {
	if d.s.stager != nil {
		d.s.stager.Wait()
	}
}

// Config returns the configuration that is in force.
func (d *Direct) Config() (*config.Config, error) {
	p, err := d.s.policies.Current(d.s.ctx)
	if err != nil {
		return nil, err
	}
	return p.Config, nil
}

// Begin starts an object in each of some repos.
func (d *Direct) Begin(repos []string) (*DirectWriter, error) {
	p, err := d.s.policies.Current(d.s.ctx)
	if err != nil {
		return nil, err
	}
	return ingest.Begin(d.s.ctx, d.s.client, p, repos)
}

// Fill reads from the repos those pieces that failed with ErrOffline. The files
// have the given sizes. No piece crosses a multiple of MaxIO.
func (d *Direct) Fill(pieces []filedata.Piece, size func(i int) uint64) {
	if !slices.ContainsFunc(pieces, func(p filedata.Piece) bool { return errors.Is(p.Err, inode.ErrOffline) }) {
		return
	}
	d.once.Do(func() { d.s.stager = stager.New(d.s.ctx, d.s.policies, d.s.patience, d.s.log) })
	d.s.stager.Fill(d.s.ctx, pieces, size)
}

// StoreNamespace sends the changes of the namespace so far to the repos.
func (d *Direct) StoreNamespace() error {
	if err := d.s.storeNamespace(d.s.ctx, nil); err != nil {
		return fmt.Errorf("store the namespace in the repos: %w", err)
	}
	return d.s.client.Node.Commits.Sync(d.s.ctx)
}
