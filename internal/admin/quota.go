package admin

import (
	"slices"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const quotasPerAnswer = 1024

var quotaKinds = map[format.AccountKind]controlpb.Quota_Kind{
	format.NamespaceAccount: controlpb.Quota_NAMESPACE, format.UserAccount: controlpb.Quota_USER, format.GroupAccount: controlpb.Quota_GROUP,
}

func (s *Service) Quotas(_ *emptypb.Empty, out controlpb.Control_QuotasServer) error {
	ctx := out.Context()
	quotas, err := listingSession(ctx, s.member.Files).Query().Quotas(ctx)
	if err != nil {
		return err
	}
	for some := range slices.Chunk(quotas, quotasPerAnswer) {
		batch := &controlpb.QuotaBatch{}
		for _, q := range some {
			batch.Quotas = append(batch.Quotas, &controlpb.Quota{
				Kind: quotaKinds[q.Kind], Id: q.ID, Name: q.Name, Path: q.Path, Counting: q.Counting,
				Bytes: q.Bytes, Files: q.Files, MaxBytes: q.MaxBytes, MaxFiles: q.MaxFiles,
			})
		}
		if err := out.Send(batch); err != nil {
			return err
		}
	}
	return nil
}
