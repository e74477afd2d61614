package admin

import (
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// followInterval spaces a follower's queries, each of which makes busy nodes commit.
const followInterval = 500 * time.Millisecond

func (s *Service) Changes(request *controlpb.ChangesRequest, stream grpc.ServerStreamingServer[controlpb.ChangeBatch]) error {
	ctx := stream.Context()
	volume := s.member.Volume.ID
	after, err := changes.Token(request.Since).Parse(volume)
	if err != nil {
		return err
	}
	query := changes.Query{After: after, Data: request.Data}
	for sent := uint64(0); ; {
		if request.Limit > 0 {
			query.Limit = int(min(request.Limit-sent, BatchFiles))
		}
		page, err := sessionOf(ctx, s.member.Files, inode.Batch).Query().Changes(ctx, query)
		if err != nil {
			return err
		}
		if err := sendPage(stream, volume, page); err != nil {
			return err
		}
		query.After, sent = page.Next, sent+uint64(len(page.Changes))
		if request.Limit > 0 && sent >= request.Limit || !page.More && !request.Follow {
			return nil
		}
		if !page.More {
			select {
			case <-time.After(followInterval):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func sendPage(stream grpc.ServerStreamingServer[controlpb.ChangeBatch], volume blockdev.VolumeID, page changes.Page) error {
	batch, size := &controlpb.ChangeBatch{}, 0
	for _, c := range page.Changes {
		change := &controlpb.Change{Cursor: string(c.Cursor.Token(volume)), Ino: uint64(c.Ino), Type: c.Type.String(), Deleted: c.Deleted, Path: c.Path}
		batch.Changes, batch.Next = append(batch.Changes, change), change.Cursor
		size += proto.Size(change)
		if size < BatchBytes {
			continue
		}
		if err := stream.Send(batch); err != nil {
			return err
		}
		batch, size = &controlpb.ChangeBatch{}, 0
	}
	batch.Next = string(page.Next.Token(volume))
	return stream.Send(batch)
}
