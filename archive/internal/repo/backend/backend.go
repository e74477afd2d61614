// Package backend opens and administers a repo of any configured type.
//
// The life of a repo:
//
//	config apply:            Check and Survey every repo, Init each, then store the configuration
//	the agent:               Open
//	repo rebuild --replace:  CheckAdopt, Adopt, then Repair every object
//	recover:                 Owner, TakeOwnership with a higher epoch, Init, Open
//	recover --drill:         Owner, then Open with Identity.ReadOnly
//
// Every function here is safe to repeat after a crash. None waits for ever on a
// component that hangs. Each takes a config.Repo as config.Parse returned it.
package backend

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/erasure"
	"github.com/scout-archive/scout/archive/internal/repo/s3"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
)

// Open opens a repo and changes nothing in it. Failed components do not stop it,
// even all of them, and nor does a newer owner: the calls that they affect fail.
// A repo of another archive is repo.ErrForeign. Open again when the
// configuration changes.
func Open(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
	var r repo.Repo
	var err error
	if cfg.Type == config.TypeS3 {
		r, err = s3.Open(context.Background(), cfg, self)
	} else {
		r, err = erasure.Open(context.Background(), cfg, self)
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Init prepares a repo for a configuration that is about to be stored. It
// creates and marks the folders of a new repo, and those of added pods, caps or
// blocks, which must be missing or empty. A folder that has lost its mark is
// left as a failed component, and is not an error. An S3 repo's bucket must exist.
//
// Previous is the repo of the same name in the stored configuration, or nil if
// there is none. It must be passed: it is how Init tells a repo whose disks are
// all unmounted from a new one, and how objects under an old path stay listed.
//
// Init refuses, having changed nothing, a place that is marked for another
// archive, repo name or block (repo.ErrForeign) or owner (repo.ErrNotOwner).
func Init(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	if err := checkType(cfg, previous); err != nil {
		return err
	}
	if cfg.Type == config.TypeS3 {
		return s3.Init(ctx, cfg, previous, self)
	}
	return erasure.Init(ctx, cfg, previous, self)
}

// Check returns the refusal that Init would, and changes nothing. Init may still
// fail to write.
func Check(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	if err := checkType(cfg, previous); err != nil {
		return err
	}
	if cfg.Type == config.TypeS3 {
		return s3.Check(ctx, cfg, previous, self)
	}
	return erasure.Check(ctx, cfg, previous, self)
}

// Survey tries what an S3 repo will ask of its server, with a scratch object
// that it removes again. It refuses a server or keys with which the repo cannot
// work, and warns of what else is missing. For a repo that is as in the previous
// configuration it only warns, so that an outage does not block other changes.
func Survey(ctx context.Context, cfg config.Repo, previous *config.Repo) (warnings []string, err error) {
	if cfg.Type == config.TypeS3 {
		return s3.Survey(ctx, cfg, previous)
	}
	return nil, nil
}

func checkType(cfg config.Repo, previous *config.Repo) error {
	if previous != nil && previous.Type != cfg.Type {
		return fmt.Errorf("repo %s: its type cannot change from %s to %s; add a repo with another name", cfg.Name, previous.Type, cfg.Type)
	}
	return nil
}

// Owner reads a repo's archive id and newest owner from its marks, for a caller
// that has nothing but the configuration. With no mark it is repo.ErrUnmarked.
func Owner(ctx context.Context, cfg config.Repo) (repo.Identity, error) {
	if cfg.Type == config.TypeS3 {
		return s3.Owner(ctx, cfg)
	}
	return erasure.Owner(ctx, cfg)
}

// TakeOwnership makes self the owner. Its Epoch must be above the one that Owner
// gives (take the highest of all repos, plus one), or it is repo.ErrNotOwner.
// From then on an older owner can neither write nor delete, even through a Repo
// that it already has open. Failed components do not stop it.
func TakeOwnership(ctx context.Context, cfg config.Repo, self repo.Identity) error {
	if cfg.Type == config.TypeS3 {
		return s3.TakeOwnership(ctx, cfg, self)
	}
	return erasure.TakeOwnership(ctx, cfg, self)
}

// Adopt marks the replacement for a failed component of a repo, which
// an open Repo then uses at once. Block is what the operator typed: a block
// number; if that block has failed in several pods or caps, the folder; or agentapi.AllBlocks.
// The folder must be missing, empty, or the old one with only its mark lost.
// Adopting a sound component does nothing. An S3 repo's bucket is its block 0.
//
// Recorded is used only if no mark is left to say what the repo was like.
func Adopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, recorded repo.Placements) error {
	if cfg.Type == config.TypeS3 {
		return s3.Adopt(ctx, cfg, self, bucketBlock(block))
	}
	return erasure.Adopt(ctx, cfg, self, block, recorded)
}

// CheckAdopt returns the refusal that Adopt would, or how many components it
// would mark. It changes nothing.
func CheckAdopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, recorded repo.Placements) (count int, err error) {
	if cfg.Type != config.TypeS3 {
		return erasure.CheckAdopt(ctx, cfg, self, block, recorded)
	}
	needed, err := s3.CheckAdopt(ctx, cfg, self, bucketBlock(block))
	if needed {
		count = 1
	}
	return count, err
}

func bucketBlock(block string) string {
	if block == agentapi.AllBlocks {
		return "0"
	}
	return block
}
