package agent

import (
	"context"
	"errors"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/upgrade"
)

func TestARecoveryMakesLostAndFoundInAnImmutableRoot(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never
	s.configure(config)
	leave := s.startAgent()
	dir := s.mkdir(format.RootIno, "d")
	s.must(s.SetProtection(s.ctx, format.RootIno, fs.ProtectionChange{Flags: format.FlagImmutable, Privileged: true}))
	s.backUpMetadata(backup.DefaultLimits)
	s.repos.aroundBackup.set(func(context.Context, string) error { return syscall.EIO })
	if _, err := s.Agents.Archive(s.ctx, []format.Ino{s.create(dir, "later", []byte("late"))}); err == nil {
		t.Fatal("archiving succeeded with no namespace stored")
	}
	leave()

	s, _, findings := s.recovered(recovery.Options{Config: []byte(config)})
	s.expectFindings(findings, "lost+found/d/later:found:false")
	root, err := s.Stat(s.ctx, format.RootIno)
	if err != nil || root.Protection != format.FlagImmutable {
		t.Errorf("the root has the flags %d: %v", root.Protection, err)
	}
}

func TestARecoveryRefusesAVolumeThatLacksAFeatureAndChangesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := []byte(s.repo("cold") + never)
	s.configure(string(config))
	leave := s.startAgent()
	data := random(1, 9000)
	ino := s.offlineFile("f", data)
	recoverInto := func(target *site, drill bool) error {
		_, err := recovery.Recover(s.ctx, target.image, recovery.Options{Config: config, Drill: drill})
		return err
	}
	// A metadata backup that uses no feature but the audit log needs no other.
	s.must(recoverInto(newImageWithout(t, 16, format.AllFeatures&^format.FeatureAudit), true))

	s.truncate(ino, 5000)
	s.must(s.SetProtection(s.ctx, ino, fs.ProtectionChange{Flags: format.FlagImmutable, Privileged: true}))
	s.backUpMetadata(backup.DefaultLimits)
	old := newImageWithout(t, 16, format.AllFeatures)
	for _, drill := range []bool{true, false} {
		err := recoverInto(old, drill)
		refusal, _ := errors.AsType[format.FeatureError](err)
		if refusal.Missing != format.FeatureFileFlags|format.FeatureOfflineTruncate|format.FeatureAudit {
			t.Fatalf("with drill %v, the recovery gives %v", drill, err)
		}
	}
	s.archive(s.create(format.RootIno, "the repo has not changed hands", data))
	leave()

	_, err := upgrade.Device(t.Context(), old.image, upgrade.Options{})
	s.must(err)
	s.must(recoverInto(old, false))
	old.dir = s.dir
	old.join()
	old.startAgent()
	old.expect(ino, data[:5000])
}
