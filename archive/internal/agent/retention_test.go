package agent

import (
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/units"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The volume's clock is ten years behind this host's, so the agent and the recovery have clocks that are set forward.
func TestNeitherGCNorARecoveryEndsRetention(t *testing.T) {
	t.Parallel()
	s, clock := newImage(t, 16), testvol.NewClock(time.Now().Add(-10*units.Year))
	s.clock = clock
	s.join()
	s.configure(s.repo("cold") + never)
	leave := s.startAgent()
	outer := s.mkdir(format.RootIno, "outer")
	inner, data := s.mkdir(outer, "inner"), random(1, 9000)
	retained, held, deleted := s.create(inner, "retained", data), s.create(outer, "held", data), s.create(outer, "deleted", data)
	noCopy := s.create(s.mkdir(format.RootIno, "other"), "no copy", data)
	control := retention.NewControl(s.Inodes)
	until, err := control.EndAfter(s.ctx, units.Year)
	s.must(err)
	_, err = control.Retain(s.ctx, retained, until)
	s.must(err)
	for _, ino := range []format.Ino{held, noCopy} {
		_, err = control.Hold(s.ctx, ino)
		s.must(err)
	}
	s.archive(retained, held, deleted)
	if err := s.Catalog.Residency.ReleaseOutside(s.ctx, held, s.stat(held).DataVersion); !errors.Is(err, syscall.EPERM) {
		t.Errorf("on an outside agent's word, a release gives %v", err)
	}
	s.flipOnDevice(retained, 100)
	s.expect(retained, data) // which heals it
	s.release(retained, held)
	s.unlink(outer, "deleted")

	weaker := s.repo("cold") + never + noTrash
	force := &agentpb.CollectRequest{Force: true, Held: true, Strays: true}
	s.configure(weaker)
	s.mustCollect(force)
	s.expectTrash("outer/deleted:9000:true ")
	s.expect(retained, data)

	// The backup of an idle volume follows its clock.
	s.must(s.Files.Retention.Tick(s.ctx))
	s.backUpMetadata(backup.DefaultLimits)
	old, err := retention.StoredClock(s.ctx, s.Inodes)
	s.must(err)
	clock.Pass(units.Day)
	s.must(s.Files.Retention.Tick(s.ctx))
	s.backUpMetadata(backup.DefaultLimits)
	leave()

	s, _, findings := s.recovered(recovery.Options{Config: []byte(weaker)})
	s.expectFindings(findings, "other/no copy:no copy:false")
	s.must(errors.Join(s.Files.Retention.Tick(s.ctx), s.Files.Retention.Expire(s.ctx)))
	if got, err := retention.StoredClock(s.ctx, s.Inodes); err != nil || got.Time.Sub(old.Time).Truncate(time.Hour) != units.Day || got.ShorterAt != old.ShorterAt {
		t.Errorf("the clock was %+v a day before the backup, and is %+v: %v", old, got, err)
	}
	for ino, want := range map[format.Ino]format.Retention{
		retained: {Retained: true, Until: until}, held: {Held: true}, inner: {Entries: 1}, outer: {Entries: 2}, format.RootIno: {Entries: 1},
	} {
		if got := s.stat(ino).Retention; got != want {
			t.Errorf("inode %d has %+v, want %+v", ino, got, want)
		}
	}
	s.startAgent()
	s.mustCollect(force)
	s.expectTrash("outer/deleted:9000:true ")
	s.expect(retained, data)
	s.must(s.Rename(s.ctx, inode.Place{Dir: format.RootIno, Name: "other"}, inode.Place{Dir: format.RootIno, Name: "moved"}, fs.RenameReplace))
}
