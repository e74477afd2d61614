// Package backend holds the table of repo drivers, and opens and administers a
// repo of any configured type through it. Only this package imports the drivers.
//
// The life of a repo:
//
//	config apply:            Check and Preflight every repo, Init each, then store the configuration
//	the agent:               Open
//	repo rebuild --replace:  CheckAdopt, Adopt, then Repair every object
//	recover:                 Owner, TakeOwnership with a higher epoch, Init, Open
//	recover --drill:         Owner, then Open with Identity.ReadOnly
//
// [repo.Driver] says what each of those promises, and how it fails.
//
// A new type of repo is a package that implements repo.Driver and passes
// repotest.Run, a row in drivers, and a row for its keys in package config.
package backend

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/erasure"
	"github.com/scout-archive/scout/archive/internal/repo/s3"
	"github.com/scout-archive/scout/internal/config"
)

// drivers has a row for each type of repo, in the order in which Formats lists them.
var drivers = []struct {
	repoType config.RepoType
	driver   repo.Driver
}{
	{config.TypeErasure, erasure.Driver{}},
	{config.TypeS3, s3.Driver{}},
}

func driverOf(cfg config.Repo) (repo.Driver, error) {
	for _, row := range drivers {
		if row.repoType == cfg.Type {
			return row.driver, nil
		}
	}
	return nil, fmt.Errorf("repo %s: this build has no driver for type %q", cfg.Name, cfg.Type)
}

// driverForChange also refuses a change of type, since one driver cannot read the
// placements that another has given out.
func driverForChange(cfg config.Repo, previous *config.Repo) (repo.Driver, error) {
	if previous != nil && previous.Type != cfg.Type {
		return nil, fmt.Errorf("repo %s: its type cannot change from %s to %s; add a repo with another name", cfg.Name, previous.Type, cfg.Type)
	}
	return driverOf(cfg)
}

// Traits describes a repo. For the zero config.Repo, which a caller has for a
// repo that is not configured, it returns the zero Traits.
func Traits(cfg config.Repo) repo.Traits {
	d, err := driverOf(cfg)
	if err != nil {
		return repo.Traits{}
	}
	return d.Traits(cfg)
}

// Formats lists what all the drivers store.
func Formats() []repo.Format {
	var formats []repo.Format
	for _, row := range drivers {
		formats = append(formats, row.driver.Formats()...)
	}
	return formats
}

// Open opens a repo and changes nothing in it. Open it again when the configuration
// changes.
func Open(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
	d, err := driverOf(cfg)
	if err != nil {
		return nil, err
	}
	return d.Open(context.Background(), cfg, self)
}

// Init prepares a repo for a configuration that is about to be stored. Previous must
// be the repo of the same name in the stored configuration, or nil if there is none.
func Init(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	d, err := driverForChange(cfg, previous)
	if err != nil {
		return err
	}
	return d.Init(ctx, cfg, previous, self)
}

// Check returns the refusal that Init would, and changes nothing.
func Check(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	d, err := driverForChange(cfg, previous)
	if err != nil {
		return err
	}
	return d.Check(ctx, cfg, previous, self)
}

// Preflight tries the requests that a repo will make of its server.
func Preflight(ctx context.Context, cfg config.Repo, previous *config.Repo) (warnings []string, err error) {
	d, err := driverOf(cfg)
	if err != nil {
		return nil, err
	}
	return d.Preflight(ctx, cfg, previous)
}

// Owner reads a repo's archive id and newest owner from its marks.
func Owner(ctx context.Context, cfg config.Repo) (repo.Identity, error) {
	d, err := driverOf(cfg)
	if err != nil {
		return repo.Identity{}, err
	}
	return d.Owner(ctx, cfg)
}

// TakeOwnership makes self the owner of a repo, and shuts out every older one.
func TakeOwnership(ctx context.Context, cfg config.Repo, self repo.Identity) error {
	d, err := driverOf(cfg)
	if err != nil {
		return err
	}
	return d.TakeOwnership(ctx, cfg, self)
}

// Adopt marks the replacement for a failed component of a repo.
func Adopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, recorded repo.Placements) error {
	d, err := driverOf(cfg)
	if err != nil {
		return err
	}
	return d.Adopt(ctx, cfg, self, block, recorded)
}

// CheckAdopt returns the refusal that Adopt would, or how many components it would
// mark.
func CheckAdopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, recorded repo.Placements) (count int, err error) {
	d, err := driverOf(cfg)
	if err != nil {
		return 0, err
	}
	return d.CheckAdopt(ctx, cfg, self, block, recorded)
}
