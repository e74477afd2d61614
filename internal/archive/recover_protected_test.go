package archive

import (
	"context"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/archive/journal"
	"github.com/scout-archive/scout/internal/core"
)

func TestARecoveryMakesLostAndFoundInAnImmutableRoot(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never
	s.configure(config)
	leave := s.startAgent()
	dir := s.mkdir(core.Root, "d")
	s.must(s.SetProtection(s.ctx, core.Caller{}, core.Root, core.ProtectionChange{Flags: core.Immutable, Privileged: true}))
	s.storeNamespace(journal.DefaultLimits)
	s.repos.aroundNamespace.set(func(context.Context, string) error { return syscall.EIO })
	if _, err := s.Archive(s.ctx, []core.Ino{s.create(dir, "later", []byte("late"))}); err == nil {
		t.Fatal("archiving succeeded with no namespace stored")
	}
	leave()

	s, _, findings := s.recovered(RecoverOptions{Config: []byte(config)})
	s.expectFindings(findings, "lost+found/d/later:found:false")
	root, err := s.Stat(s.ctx, core.Root)
	if err != nil || root.Protection != core.Immutable {
		t.Errorf("the root has the flags %d: %v", root.Protection, err)
	}
}
