// Package policy turns the volume's stored configuration into decisions and
// open repos. It follows the configuration as that changes.
package policy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/settings"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errNoRepo = errors.New("the volume has no repo; add one with scoutctl config apply")

// An OpenFunc opens a repo for the volume that self describes.
type OpenFunc func(cfg config.Repo, self repo.Identity) (repo.Repo, error)

// A Source gives the policy that is in force. It is safe for concurrent use.
type Source struct {
	config  *settings.Config
	objects *objects.Table
	volume  blockdev.VolumeID
	open    OpenFunc

	mu   sync.Mutex
	last *Policy
}

// NewSource returns the source for a member's volume. If open is nil, repos are opened by their drivers.
func NewSource(m *member.Member, open OpenFunc) *Source {
	if open == nil {
		open = backend.Open
	}
	return &Source{config: m.Files.Config, objects: m.Catalog.Objects, volume: m.Volume.ID, open: open}
}

// A Policy is one configuration, with its repos.
type Policy struct {
	*config.Config

	text  []byte
	repos map[string]*lazyRepo
}

// A lazyRepo is opened when first needed, and again if that failed.
type lazyRepo struct {
	mu      sync.Mutex
	open    func() (repo.Repo, error)
	opened  *encryption.Repo
	keys    *encryption.Keys
	archive [16]byte
}

// Identity returns the owner that the volume is to its repos.
func (s *Source) Identity(ctx context.Context) (repo.Identity, error) {
	owner, err := s.objects.Owner(ctx)
	return repo.Identity{Archive: owner.Archive, Volume: s.volume, Epoch: owner.Epoch, ReadOnly: owner.Drill}, err
}

// Current returns the policy of the configuration that is stored now. That
// costs no I/O while the configuration stays the same.
func (s *Source) Current(ctx context.Context) (*Policy, error) {
	text, err := s.config.Text(ctx)
	if err != nil {
		return nil, err
	}
	self, err := s.Identity(ctx)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil || !bytes.Equal(s.last.text, text) {
		cfg, err := config.Parse(text)
		if err != nil {
			return nil, fmt.Errorf("the stored configuration: %w", err)
		}
		s.last = s.newPolicy(cfg, text, self)
	}
	return s.last, nil
}

func (s *Source) newPolicy(cfg *config.Config, text []byte, self repo.Identity) *Policy {
	p := &Policy{Config: cfg, text: text, repos: map[string]*lazyRepo{}}
	for _, r := range cfg.Repos {
		p.repos[r.Name] = &lazyRepo{
			open: func() (repo.Repo, error) { return s.open(r, self) }, keys: encryption.NewKeys(r, s.objects), archive: self.Archive,
		}
	}
	return p
}

// Open returns a repo by name, behind the layer that encrypts its objects if it has a key file.
func (p *Policy) Open(name string) (*encryption.Repo, error) {
	lazy := p.repos[name]
	if lazy == nil {
		return nil, fmt.Errorf("repo %s is not in the configuration", name)
	}
	lazy.mu.Lock()
	defer lazy.mu.Unlock()
	if lazy.opened == nil {
		store, err := lazy.open()
		if err != nil {
			return nil, err
		}
		lazy.opened = encryption.Wrap(store, lazy.keys, lazy.archive)
	}
	return lazy.opened, nil
}

// Keys returns the keys of a repo, which must be in the configuration.
func (p *Policy) Keys(name string) *encryption.Keys { return p.repos[name].keys }

// CheckKeys returns an encryption.KeyError if any repo needs a key that this host lacks.
func (p *Policy) CheckKeys(ctx context.Context) error {
	for _, r := range p.Repos {
		if err := p.Keys(r.Name).Check(ctx); err != nil {
			return err
		}
	}
	return nil
}

// Choose returns the repo that a command names, or for no name, all of them.
func (p *Policy) Choose(name string) ([]config.Repo, error) {
	switch r, found := p.Repo(name); {
	case len(p.Repos) == 0:
		return nil, errNoRepo
	case name == "":
		return p.Repos, nil
	case found:
		return []config.Repo{r}, nil
	}
	return nil, fmt.Errorf("no repo is called %q; the volume has %s", name, strings.Join(p.RepoNames(), ", "))
}

// WhyNoCopies explains a backlog.Requirement with no repos.
func (p *Policy) WhyNoCopies(file *backlog.InodeInfo) error {
	switch {
	case len(p.Repos) == 0:
		return errNoRepo
	case file.Rule == nil:
		return errors.New("no rule matches the file; add one with scoutctl config apply")
	}
	return fmt.Errorf("rule %d gives the file no copies; change it with scoutctl config apply", file.Rule.Number)
}

// EachRepo runs fn for all repos at once, so that one that hangs holds up no other. It
// returns their outcomes in the order of Repos.
func (p *Policy) EachRepo(fn func(name string) error) []error {
	failures := make([]error, len(p.Repos))
	var running sync.WaitGroup
	for i, r := range p.Repos {
		running.Go(func() { failures[i] = fn(r.Name) })
	}
	running.Wait()
	return failures
}

// UpkeepPeriod returns how often a job of upkeep should run, which may be config.Never.
func UpkeepPeriod(job format.UpkeepJob, c *config.Upkeep) time.Duration {
	return [...]time.Duration{
		format.JobRebuild: c.RebuildEvery, format.JobGC: c.GCEvery, format.JobRepack: c.RepackEvery, format.JobScrub: c.ScrubEvery,
	}[job]
}
