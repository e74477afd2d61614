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

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/member"
)

var errNoRepo = errors.New("the volume has no repo; add one with scoutctl config apply")

// A Source gives the policy that is in force.
type Source struct {
	Client *member.Member
	// Open opens a repo. The default is backend.Open.
	Open func(config.Repo, repo.Identity) (repo.Repo, error)

	mu   sync.Mutex
	last *Policy
}

// A Policy is one configuration, with its repos.
type Policy struct {
	*config.Config

	text  []byte
	repos map[string]*lazyRepo
}

// A lazyRepo is opened when first needed, and again if that failed.
type lazyRepo struct {
	mu     sync.Mutex
	open   func() (repo.Repo, error)
	opened repo.Repo
}

// Identity returns the owner that a volume is to its repos.
func Identity(ctx context.Context, c *member.Member) (repo.Identity, error) {
	owner, err := c.Catalog.Objects.Owner(ctx)
	return repo.Identity{Archive: owner.Archive, Volume: c.Volume.ID, Epoch: owner.Epoch, ReadOnly: owner.Drill}, err
}

// Current returns the policy of the configuration that is stored now. That
// costs no I/O while the configuration stays the same.
func (s *Source) Current(ctx context.Context) (*Policy, error) {
	text, err := s.Client.Files.Config.Text(ctx)
	if err != nil {
		return nil, err
	}
	self, err := Identity(ctx, s.Client)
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
	open := s.Open
	if open == nil {
		open = backend.Open
	}
	p := &Policy{Config: cfg, text: text, repos: map[string]*lazyRepo{}}
	for _, r := range cfg.Repos {
		p.repos[r.Name] = &lazyRepo{open: func() (repo.Repo, error) { return open(r, self) }}
	}
	return p
}

// Open returns a repo by name.
func (p *Policy) Open(name string) (r repo.Repo, err error) {
	lazy := p.repos[name]
	if lazy == nil {
		return nil, fmt.Errorf("repo %s is not in the configuration", name)
	}
	lazy.mu.Lock()
	defer lazy.mu.Unlock()
	if lazy.opened == nil {
		lazy.opened, err = lazy.open()
	}
	return lazy.opened, err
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

// WhyNever explains a Verdict with no repos.
func (p *Policy) WhyNever(file *backlog.InodeInfo) error {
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
