package archive

import (
	"fmt"
	"testing"

	"github.com/scout-archive/scout/internal/core"
)

func TestALossIsJudgedRangeByRange(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	sizes := []string{`chunk_size = "1M"`, `pack_below = "1M"`}
	s.configure(s.repo("cold", sizes...) + s.repo("warm", sizes...) + never)
	s.startAgent()
	data := random(1, 3*mib)
	ino := s.create(core.Root, "f", data)
	s.archive(ino)
	s.release(ino)
	lose := func(repo string, offset uint64) {
		t.Helper()
		for _, p := range s.parts(ino) {
			if p.Repo == repo && p.Start <= offset && offset < p.End {
				s.must(s.Catalog().SetDamage(s.ctx, p.Object, []uint8{0, 1}, true))
			}
		}
	}
	want := func(damage core.Damage, readable string) {
		t.Helper()
		s.must(s.SyncAll(s.ctx))
		found, err := s.Catalog().Assess(s.ctx, []core.Ino{ino})
		s.must(err)
		if found[0].Damage != damage || fmt.Sprint(found[0].Readable) != readable {
			t.Fatalf("got %+v, want %q with copies in %s", found[0], damage, readable)
		}
	}
	lose("cold", 0)
	want(core.DamageDegraded, "[warm]")
	lose("warm", 2*mib)
	want(core.DamageDegraded, "[]") // between them, the repos have every range
	lose("warm", 0)
	want(core.DamageDataLost, "[]")
	s.must(s.Stage(s.ctx, ino, s.stat(ino).DataVersion, data[:mib], 0))
	s.expectState(ino, core.StatePartial)
	want(core.DamageCopiesLost, "[]")
}
