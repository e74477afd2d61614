package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// stageAlign is what a reader's range is widened to, so that its next reads find their data.
	stageAlign = inode.MaxIO
	// maxFetch and maxFetches bound the memory of an outside agent's requests.
	maxFetch   = 8 * stageAlign
	maxFetches = 16
)

// A StageRequest asks an outside agent for bytes of a version that it has
// released. They lie within the size of that version. If the file has since been
// truncated, it is not the file's current one.
type StageRequest struct {
	// Volume is as [Client.VolumeID] returns it.
	Volume  string
	Ino     Ino
	Version DataVersion
	Offset  int64
}

// An outsideStager serves other nodes' requests with the bytes of Options.Stage.
type outsideStager struct {
	client *Client
	joined <-chan struct{}
	fetch  func(context.Context, StageRequest, []byte) error
	slots  chan struct{}

	mu sync.Mutex
	// busy has the spans that are being fetched, each with a channel that is closed when it is done.
	busy map[span]chan struct{}
}

// A span is an aligned maxFetch bytes of a file.
type span struct {
	ino   format.Ino
	index uint64
}

func newOutsideStager(c *Client, joined <-chan struct{}, fetch func(context.Context, StageRequest, []byte) error) *outsideStager {
	return &outsideStager{client: c, joined: joined, fetch: fetch, slots: make(chan struct{}, maxFetches), busy: map[span]chan struct{}{}}
}

// serve runs a request as one of the Client's calls, but keeps its error as it is.
func (s *outsideStager) serve(ctx context.Context, request func(context.Context) error) error {
	select {
	case <-s.joined:
	case <-ctx.Done():
		return ctx.Err()
	}
	var failure error
	err := s.client.do(ctx, func(ctx context.Context) error {
		failure = request(ctx)
		return failure
	})
	if err != nil && s.client.lifetime.Err() != nil {
		return node.ErrNoAgent
	}
	return cmp.Or(failure, err)
}

// Stage implements recall.OutsideAgent.
func (s *outsideStager) Stage(ctx context.Context, ino format.Ino, r format.Run) error {
	from := min(r.Offset, math.MaxInt64)
	to := from + min(r.Length, math.MaxInt64-from)
	err := s.serve(ctx, func(ctx context.Context) error {
		return s.stage(ctx, ino, from/stageAlign*stageAlign, (to+stageAlign-1)/stageAlign*stageAlign)
	})
	if errors.Is(err, inode.ErrVersionMoved) {
		return nil // the bytes are no longer wanted, and the reader will look again
	}
	return err
}

// Read implements recall.OutsideAgent.
func (s *outsideStager) Read(ctx context.Context, ino format.Ino, version format.DataVersion, r format.Run) (data []byte, err error) {
	err = s.serve(ctx, func(ctx context.Context) error {
		a, err := s.attrOfVersion(ctx, ino, version)
		if err != nil {
			return err
		}
		if r.Length > inode.MaxIO || r.Offset > a.Size || r.End() > a.Size {
			return syscall.EINVAL
		}
		return s.fetchRange(ctx, &a, r.Offset, r.End(), func(p []byte) error {
			data = p
			return nil
		})
	})
	return data, err
}

func (s *outsideStager) stage(ctx context.Context, ino format.Ino, from, to uint64) error {
	for from < to {
		done, err := s.lockSpan(ctx, span{ino, from / maxFetch})
		if err != nil {
			return err
		}
		from, err = s.stageSpan(ctx, ino, from, min(to, (from/maxFetch+1)*maxFetch))
		done()
		if err != nil || from >= to {
			return err
		}
		// The file may have ended within a block, and be longer by the next look.
		from = (from + blockdev.BlockSize - 1) / blockdev.BlockSize * blockdev.BlockSize
	}
	return nil
}

// lockSpan waits for a span's turn, so that readers of the same bytes cause one fetch.
func (s *outsideStager) lockSpan(ctx context.Context, at span) (done func(), err error) {
	for {
		s.mu.Lock()
		other, busy := s.busy[at]
		if !busy {
			s.busy[at] = make(chan struct{})
		}
		s.mu.Unlock()
		if !busy {
			return func() { s.unlockSpan(at) }, nil
		}
		select {
		case <-other:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (s *outsideStager) unlockSpan(at span) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.busy[at])
	delete(s.busy, at)
}

// stageSpan stages the first offline runs between two offsets, and returns where to go on.
func (s *outsideStager) stageSpan(ctx context.Context, ino format.Ino, from, to uint64) (next uint64, err error) {
	ranges, a, err := s.client.session.Ranges(ctx, ino, from)
	if err != nil || len(ranges) == 0 || !a.HeldOutside {
		return math.MaxUint64, err
	}
	for _, r := range ranges {
		if r.Offset >= to {
			return r.Offset, nil
		}
		next = r.Offset + r.Length
		if !r.Offline {
			continue
		}
		put := func(p []byte) error {
			return s.client.member.Catalog.Residency.Stage(ctx, ino, a.DataVersion, p, r.Offset)
		}
		if err := s.fetchRange(ctx, &a, r.Offset, min(next, to), put); err != nil || next > to {
			return to, err
		}
	}
	return next, nil
}

// fetchRange fetches the bytes between two offsets, and passes them to use.
func (s *outsideStager) fetchRange(ctx context.Context, a *inode.Attr, from, to uint64, use func([]byte) error) error {
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// Of a file that was truncated while offline, the agent has an earlier version, and the bytes past the cut are zeros.
	cut, err := s.client.member.Catalog.Copies.Cut(ctx, a.Ino, a.DataVersion)
	if err != nil {
		return err
	}
	p, held := make([]byte, to-from), cut.Clip(format.Run{Offset: from, Length: to - from}).Length
	var failure error
	if held > 0 {
		failure = s.fetch(ctx, StageRequest{Volume: s.client.VolumeID(), Ino: Ino(a.Ino), Version: DataVersion(cut.Base), Offset: int64(from)}, p[:held:held])
	}
	if failure == nil {
		return use(p)
	}
	// An agent may drop the copy of a version that has just ended.
	if _, err := s.attrOfVersion(ctx, a.Ino, a.DataVersion); err != nil {
		return err
	}
	// Flattened, because the numbers of its errors must not reach a reader as its own.
	return fmt.Errorf("version %d: %s", cut.Base, failure.Error())
}

// attrOfVersion returns the attributes of a file whose contents must still be a version.
func (s *outsideStager) attrOfVersion(ctx context.Context, ino format.Ino, version format.DataVersion) (inode.Attr, error) {
	a, err := s.client.member.Inodes.Attr(ctx, ino)
	if err == nil && a.DataVersion != version {
		err = inode.ErrVersionMoved
	}
	return a, err
}
