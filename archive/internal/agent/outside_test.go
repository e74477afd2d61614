package agent

import (
	"slices"
	"testing"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestRecoveryKeepsFilesThatAreHeldOutside(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	text := s.repo("cold") + never
	s.configure(text)
	leave := s.startAgent()
	held, rewritten, stale := s.create(format.RootIno, "held", random(1, 9000)), s.create(format.RootIno, "rewritten", random(2, 100)), s.create(format.RootIno, "stale", []byte("x"))
	s.archive(rewritten)
	leave()
	s.write(rewritten, random(3, 100), 0)
	versions := map[format.Ino]format.DataVersion{}
	for _, ino := range []format.Ino{held, rewritten, stale} {
		versions[ino] = s.stat(ino).DataVersion
		s.must(s.Catalog.Residency.ReleaseOutside(s.ctx, ino, versions[ino]))
	}
	s.must(s.Catalog.Residency.Stage(s.ctx, stale, versions[stale], []byte("x"), 0))
	s.write(stale, []byte("y"), 0)
	// A file with no bytes can have blocks, but must not come back with an extent.
	empty := s.create(format.RootIno, "empty", nil)
	s.must(s.Catalog.Residency.ReleaseOutside(s.ctx, empty, s.stat(empty).DataVersion))
	s.must(s.Allocate(s.ctx, empty, fs.Allocation{Length: 1, KeepSize: true}))
	s.backUpMetadata(backup.DefaultLimits)

	next, r, findings := s.recovered(recovery.Options{Config: []byte(text)})
	if want := []string{"empty:outside:false", "held:outside:false", "rewritten:outside:false", "stale:no copy:false"}; !slices.Equal(findings, want) || r.Trashed != 1 {
		t.Fatalf("found %q, with %d in the trash; want %q, with 1", findings, r.Trashed, want)
	}
	for ino, data := range map[format.Ino][]byte{held: random(1, 9000), rewritten: random(3, 100)} {
		if a := next.stat(ino); !a.HeldOutside || a.OfflineBytes != a.Size {
			t.Fatalf("it came back with %+v", a)
		}
		next.must(next.Catalog.Residency.Stage(s.ctx, ino, versions[ino], data, 0))
		next.expect(ino, data)
	}
}
