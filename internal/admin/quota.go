package admin

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/rpc/call"
)

// Quotas lists the use and the limits that the caller may see, some in each answer.
const Quotas call.Method[call.None, []query.Quota] = "quotas"

const quotasPerAnswer = 1024

func (s *service) quotaRoutes() call.Routes { return call.Routes{Quotas.Handle(s.quotas)} }

func (s *service) quotas(ctx context.Context, _ call.None, send func([]query.Quota) error) error {
	quotas, err := listingSession(ctx, s.client.Files).Query().Quotas(ctx)
	if err != nil {
		return err
	}
	for some := range slices.Chunk(quotas, quotasPerAnswer) {
		if err := send(some); err != nil {
			return err
		}
	}
	return nil
}
