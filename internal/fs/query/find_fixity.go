package query

import (
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

// FixityTests are the tests of a Filter that ask what is stored about a file's current contents. Only regular files pass them.
type FixityTests struct {
	// A file must have one of the Sums, unless that is empty. With NoSum, having none at all will also do.
	Sums  []digest.Claim
	NoSum bool
	// Verified tests when it was last verified, and fails if it never was.
	Verified      []search.Times
	NeverVerified bool
	// UnverifiedSince, if set, asks for a file that was last verified before then, or never.
	UnverifiedSince time.Time
}

// Any reports whether there is a test.
func (t *FixityTests) Any() bool {
	return t.onSums() || len(t.Verified) > 0 || t.NeverVerified || !t.UnverifiedSince.IsZero()
}

func (t *FixityTests) onSums() bool { return len(t.Sums) > 0 || t.NoSum }

// passesInode applies the tests that an inode can answer.
func (t *FixityTests) passesInode(in *format.Inode) bool {
	if !t.Any() {
		return true
	}
	verified := in.Fixity().Verified
	if verified.IsZero() {
		return in.Type() == format.Regular && len(t.Verified) == 0
	}
	if t.NeverVerified || !t.UnverifiedSince.IsZero() && !verified.Before(t.UnverifiedSince) {
		return false
	}
	return !slices.ContainsFunc(t.Verified, func(times search.Times) bool { return !times.Has(verified) })
}

// hasSum applies the tests of sums. A sum tells of the contents, so a file that the viewer may not read has none that matches.
func (f *finder) hasSum(in *inode.Inode) (bool, error) {
	if !f.Fixity.onSums() {
		return true, nil
	}
	stored, err := copies.FixityOf(f.snap, in)
	switch {
	case err != nil:
		return false, err
	case stored.Sums == "":
		return f.Fixity.NoSum, nil
	case f.unreadable[in.Namespace], !slices.ContainsFunc(f.Fixity.Sums, func(c digest.Claim) bool { return c.Matches(stored.Sums) }):
		return false, nil
	}
	return f.may(in, inode.MayRead)
}
