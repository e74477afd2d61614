package archive

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/ingest"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Direct moves contents between a program and the repos, past the device and the
// agents. Its host must be able to reach the repos.
type Direct struct {
	ctx      context.Context
	member   *member.Member
	policies *policy.Source

	// The stager is started by the first read of an offline file.
	startStager sync.Once
	stager      *stager.Stager
}

// NewDirect returns a Direct that works until ctx ends.
func NewDirect(ctx context.Context, m *member.Member) *Direct {
	return &Direct{ctx: ctx, member: m, policies: policy.NewSource(m, nil)}
}

// Wait returns once nothing is using the member. Call it when the context has ended, and no call is running.
func (d *Direct) Wait() {
	if d.stager != nil {
		d.stager.Wait()
	}
}

// Config returns the configuration that is in force.
func (d *Direct) Config() (*config.Config, error) {
	p, err := d.policies.Current(d.ctx)
	if err != nil {
		return nil, err
	}
	return p.Config, nil
}

// Fill reads from the repos those pieces that failed with ErrOffline. The files
// have the given sizes. No piece crosses a multiple of MaxIO.
func (d *Direct) Fill(pieces []filedata.ReadRequest, size func(i int) uint64) {
	if !slices.ContainsFunc(pieces, func(p filedata.ReadRequest) bool { return errors.Is(p.Err, filedata.ErrOffline) }) {
		return
	}
	d.startStager.Do(func() { d.stager = stager.New(d.ctx, d.member, d.policies, stager.DefaultStallTimeout, slog.Default()) })
	d.stager.Fill(d.ctx, pieces, size)
}

// BackUpMetadata adds the changes so far to the metadata backup in the repos, and commits.
func (d *Direct) BackUpMetadata() error {
	p, err := d.policies.Current(d.ctx)
	if err == nil {
		err = backup.NewManager(d.member).Writer(p, backup.DefaultLimits).StoreAll(d.ctx, slog.Default())
	}
	if err != nil {
		return fmt.Errorf("store the namespace in the repos: %w", err)
	}
	return d.member.Node.Commits.Sync(d.ctx)
}

// Begin starts an object in each of some repos.
func (d *Direct) Begin(repos []string) (DirectWriter, error) {
	p, err := d.policies.Current(d.ctx)
	if err != nil {
		return nil, err
	}
	w, err := ingest.Begin(d.ctx, d.member.Catalog, d.member.Volume.ID, p, repos)
	if err != nil {
		return nil, err
	}
	return directWriter{w}, nil
}

// A DirectWriter writes the same object to each of some repos. Call Open, Write and End
// for each file, then Store, then give the files their Parts, and only then Close.
// After EAGAIN, a new DirectWriter may succeed.
type DirectWriter interface {
	// Open starts an entry, at an offset of its file.
	Open(e DirectEntry, start uint64)
	// Room returns how much more the open entry can take, in an object with up to limit bytes of data.
	Room(limit uint64) uint64
	// Write adds bytes that come later in the file to the open entry.
	Write(data []byte, offset uint64) error
	// End ends the open entry at an offset of its file.
	End(end uint64)
	// Store returns once the objects are durable, read back, and recorded.
	Store() error
	// Parts returns an entry as a part in each repo.
	Parts(entry int) []format.Part
	// Close gives up the right to refer to the objects. Those that no file refers to are then garbage.
	Close()
}

// A DirectEntry is what an object records of a file, for a recovery that has no metadata backup of it.
type DirectEntry struct {
	Ino            format.Ino
	Path           string
	Size           uint64
	Mode, UID, GID uint32
	Mtime          time.Time
	// SumState is that of the part before, for an entry that does not start its file. Without it the file gets no sums.
	SumState digest.State
}

type directWriter struct{ *ingest.Writer }

func (w directWriter) Open(e DirectEntry, start uint64) {
	w.Writer.Open(object.Entry{Ino: e.Ino, Path: e.Path, Size: e.Size, Mode: e.Mode, UID: e.UID, GID: e.GID, Mtime: e.Mtime}, start, e.SumState)
}
