package query

import (
	"fmt"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ArchiveTests are the tests of a Filter that ask how a file is protected. Only regular files pass them.
type ArchiveTests struct {
	// Lost asks for DamageCopiesLost or DamageDataLost.
	Lost bool
	// A file must have one of the Damages, and a readable copy in one of the Repos, where those are not empty.
	Damages []copies.Damage
	Repos   []string
	// Copies tests the number of its readable copies.
	Copies           []search.Counts
	Pinned, Unpinned bool
	NoRule           bool
}

// Any reports whether there is a test.
func (t *ArchiveTests) Any() bool { return t.onCopies() || t.Pinned || t.Unpinned || t.NoRule }

func (t *ArchiveTests) onCopies() bool {
	return t.Lost || len(t.Damages)+len(t.Repos)+len(t.Copies) > 0
}

func (t *ArchiveTests) check() error {
	for _, d := range t.Damages {
		if d != copies.DamageDegraded && d != copies.DamageCopiesLost && d != copies.DamageDataLost {
			return fmt.Errorf("%q is not a kind of damage; use degraded, copies_lost or data_lost", d)
		}
	}
	return nil
}

// checkRepos refuses a misspelt repo, which would look like one that holds nothing.
func (t *ArchiveTests) checkRepos(cfg *config.Config) error {
	for _, name := range t.Repos {
		_, known := cfg.Repo(name)
		switch {
		case known || name == copies.OutsideCopy.Repo:
		case len(cfg.Repos) == 0:
			return fmt.Errorf("no repo is called %q; the volume has none", name)
		default:
			return fmt.Errorf("no repo is called %q; the volume has %s", name, strings.Join(cfg.RepoNames(), ", "))
		}
	}
	return nil
}

// passesInode applies the tests that an inode can answer.
func (t *ArchiveTests) passesInode(in *format.Inode) bool {
	pinned := in.Flags&format.FlagPinned != 0
	if t.Pinned && !pinned || t.Unpinned && pinned {
		return false
	}
	return !t.Any() || in.Type() == format.Regular
}

func (t *ArchiveTests) passesCopies(a *copies.Assessment) bool {
	for _, counts := range t.Copies {
		if !counts.Has(len(a.Readable)) {
			return false
		}
	}
	if t.Lost && a.Damage != copies.DamageCopiesLost && a.Damage != copies.DamageDataLost {
		return false
	}
	inRepo := len(t.Repos) == 0 || slices.ContainsFunc(a.Readable, func(repo string) bool { return slices.Contains(t.Repos, repo) })
	return inRepo && among(t.Damages, a.Damage)
}

// An archiveFilter applies the tests that need more than the inode, to one page of a search.
type archiveFilter struct {
	tests  *ArchiveTests
	copies *copies.Assessor
	rules  *backlog.RuleMatcher
}

func (f *finder) newArchiveFilter() *archiveFilter {
	return &archiveFilter{tests: &f.Archive, copies: copies.NewAssessor(f.snap), rules: backlog.NewRuleMatcher(f.store, f.snap, f.config)}
}

func (s *archiveFilter) passes(in *inode.Inode) (bool, error) {
	if s.tests.NoRule {
		if unmatched, err := s.rules.MatchesNoRule(in); err != nil || !unmatched {
			return false, err
		}
	}
	if !s.tests.onCopies() {
		return true, nil
	}
	a, err := s.copies.Assess(in)
	return err == nil && s.tests.passesCopies(&a), err
}
