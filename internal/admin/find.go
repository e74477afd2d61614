package admin

import (
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

func (s *Service) Find(in *controlpb.Search, out controlpb.Control_FindServer) error {
	ctx := out.Context()
	q := query.Search{Path: in.Path, Name: in.Name, Filter: decodeFilter(in.Filter), Attrs: in.WantAttributes}
	matches := batcher[*controlpb.Match]{send: func(some []*controlpb.Match) error { return out.Send(&controlpb.Matches{Matches: some}) }}
	return matches.finish(sessionOf(ctx, s.member.Files, inode.Interactive).Query().Find(ctx, q, func(f *query.Found) error {
		m := &controlpb.Match{Below: f.Below, Failure: failureOf(f.Failure)}
		if q.Attrs && f.Failure == 0 {
			m.Attributes = attributesOf(&f.Attr)
		}
		return matches.add(m, len(m.Below))
	}))
}

func (s *Service) Usage(in *controlpb.UsageRequest, out controlpb.Control_UsageServer) error {
	ctx := out.Context()
	q := query.UsageQuery{Paths: in.Paths, Depths: int(in.Depths), Files: in.Files, Brief: in.Brief}
	usages := batcher[*controlpb.Usage]{send: func(some []*controlpb.Usage) error { return out.Send(&controlpb.Usages{Usages: some}) }}
	return usages.finish(sessionOf(ctx, s.member.Files, inode.Interactive).Query().Usage(ctx, q, func(u *query.Usage) error {
		return usages.add(&controlpb.Usage{
			Index: uint32(u.Start), Below: u.Below, Failure: failureOf(u.Failure),
			Bytes: u.Bytes, Apparent: u.Apparent, Online: u.Online, Offline: u.Offline, Inodes: u.Inodes,
		}, len(u.Below))
	}))
}

func failureOf(errno syscall.Errno) *rpc.Error {
	if errno == 0 {
		return nil
	}
	return rpc.NewError(errno)
}

// A batcher sends results in batches, but at once if they come seldom.
type batcher[T any] struct {
	send    func([]T) error
	results []T
	size    int
	sent    time.Time
}

func (g *batcher[T]) add(result T, pathBytes int) error {
	const overhead, maxDelay = 32, 100 * time.Millisecond
	g.results, g.size = append(g.results, result), g.size+pathBytes+overhead
	if g.size < 4*answerBytes && time.Since(g.sent) < maxDelay {
		return nil
	}
	return g.finish(nil)
}

// finish sends what is left, and returns the failure of the search, or else its own.
func (g *batcher[T]) finish(failure error) (err error) {
	if len(g.results) > 0 {
		err = g.send(g.results)
		g.results, g.size, g.sent = nil, 0, time.Now()
	}
	if failure != nil {
		return failure
	}
	return err
}
