package erasure

import (
	"context"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// OpenWithFaults is Driver.Open, for a test.
//
//go:fix inline
func OpenWithFaults(ctx context.Context, cfg config.Repo, self repo.Identity, faults Faults) (repo.Repo, error) {
	return Driver{Faults: faults}.Open(ctx, cfg, self)
}

// Formats returns the magic of a piece, and the version of a mark. Use backend.Formats.
func Formats() (piece string, mark int) { return pieceMagic, repo.MarkVersion }
