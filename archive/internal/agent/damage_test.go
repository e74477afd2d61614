package agent

import (
	"context"
	"fmt"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestALossIsJudgedRangeByRange(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	sizes := []string{`chunk_size = "1M"`, `pack_below = "1M"`}
	s.configure(s.repo("cold", sizes...) + s.repo("warm", sizes...) + never)
	s.startAgent()
	data := random(1, 3*mib)
	ino := s.create(format.RootIno, "f", data)
	s.archive(ino)
	s.release(ino)
	lose := func(repo string, offset uint64) {
		t.Helper()
		for _, p := range s.parts(ino) {
			if p.Repo == repo && p.Start <= offset && offset < p.End {
				s.must(s.Catalog.Objects.SetDamage(s.ctx, p.Object, []uint8{0, 1}, true))
			}
		}
	}
	want := func(damage copies.Damage, readable string) {
		t.Helper()
		s.must(s.Node.Leader.SyncAll(s.ctx))
		found, err := s.Catalog.Copies.Assess(s.ctx, []format.Ino{ino})
		s.must(err)
		if found[0].Damage != damage || fmt.Sprint(found[0].Readable) != readable {
			t.Fatalf("got %+v, want %q with copies in %s", found[0], damage, readable)
		}
	}
	lose("cold", 0)
	want(copies.DamageDegraded, "[warm]")
	lose("warm", 2*mib)
	want(copies.DamageDegraded, "[]") // between them, the repos have every range
	lose("warm", 0)
	want(copies.DamageDataLost, "[]")
	s.must(s.Catalog.Residency.Stage(s.ctx, ino, s.stat(ino).DataVersion, data[:mib], 0))
	s.expectState(ino, inode.StatePartial)
	want(copies.DamageCopiesLost, "[]")

	s.flipOnDevice(ino, 0)
	s.repos.beforeRead.set(func(context.Context, string) error { return syscall.EIO })
	if found, err := filedata.Repair(s.ctx, s.Inodes, ino, 0, 1); err != nil || found.Bad != 1 {
		t.Fatalf("the repair gives %+v, %v", found, err)
	}
	want(copies.DamageDataLost, "[]")
}
