package admin

import (
	"context"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/devscrub"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// scrubProgressEvery is the least time between two reports of a scrub's progress.
const scrubProgressEvery = 250 * time.Millisecond

func (s *Service) Scrub(request *controlpb.ScrubRequest, out controlpb.Control_ScrubServer) error {
	ctx, summary := out.Context(), &controlpb.ScrubSummary{}
	if !CallerOf(ctx).Administers() {
		return errNotAdmin // the list names other users' files
	}
	if !request.List {
		if err := s.scrubDevice(ctx, request, summary, out.Send); err != nil {
			return err
		}
	}
	err := s.member.Files.Device.EachDamaged(ctx, func(f devscrub.DamagedFile) error {
		file := &controlpb.DamagedFile{Ino: uint64(f.Ino), Path: f.Path, BadBytes: f.BadBlocks * blockdev.BlockSize, HasCopy: f.HasCopy}
		return out.Send(&controlpb.ScrubEvent{File: file})
	})
	if err != nil {
		return err
	}
	return out.Send(&controlpb.ScrubEvent{Summary: summary})
}

func (s *Service) scrubDevice(ctx context.Context, request *controlpb.ScrubRequest, summary *controlpb.ScrubSummary, send func(*controlpb.ScrubEvent) error) error {
	if err := s.mayAdminister(ctx); err != nil {
		return err
	}
	_, data, err := s.member.Node.Usage(ctx)
	if err != nil {
		return err
	}
	used, shown := data.GetTotal()-data.GetFree(), time.Now()
	progress := func(blocks uint64) error {
		if time.Since(shown) < scrubProgressEvery {
			return nil
		}
		shown = time.Now()
		return send(&controlpb.ScrubEvent{Progress: &controlpb.ScrubProgress{Done: blocks * blockdev.BlockSize, Total: max(used, blocks) * blockdev.BlockSize}})
	}
	done, err := s.member.Files.Device.Scrub(ctx, devscrub.Options{Rate: request.Rate, Restart: request.Restart, Progress: progress})
	summary.Resumed, summary.Bytes = done.Resumed, done.Blocks*blockdev.BlockSize
	summary.HealedBytes, summary.UncheckedBytes = done.Healed*blockdev.BlockSize, done.Unchecked*blockdev.BlockSize
	if done.CopyErr != nil {
		summary.CopyError = done.CopyErr.Error()
	}
	return err
}

// deviceData returns nil for a volume with no checksums.
func deviceData(s *devscrub.State) *controlpb.DeviceData {
	if !s.Enabled {
		return nil
	}
	d := &controlpb.DeviceData{
		DamagedFiles: s.DamagedFiles, DamagedBytes: s.BadBlocks * blockdev.BlockSize, UnsettledBytes: s.UnsettledBlocks * blockdev.BlockSize, Capped: s.Capped,
		Scrubbed: rpc.Timestamp(s.Scrub.Last.Ended), ScrubBegan: rpc.Timestamp(s.Scrub.Current.Began), ScrubBytes: s.Scrub.Current.Blocks * blockdev.BlockSize,
	}
	if !s.Checksums.Complete() {
		d.Upgrading, d.UpgradedBytes, d.UncomparedBytes = true, s.Checksums.Blocks*blockdev.BlockSize, s.Checksums.Unchecked*blockdev.BlockSize
	}
	return d
}
