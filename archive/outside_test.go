package archive

import (
	"slices"
	"testing"

	"github.com/scout-archive/scout/archive/internal/journal"
	"github.com/scout-archive/scout/internal/core"
)

func TestRecoveryKeepsFilesThatAreHeldOutside(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	text := s.repo("cold") + never
	s.configure(text)
	leave := s.startAgent()
	held, rewritten, stale := s.create(core.Root, "held", random(1, 9000)), s.create(core.Root, "rewritten", random(2, 100)), s.create(core.Root, "stale", []byte("x"))
	s.archive(rewritten)
	leave()
	s.write(rewritten, random(3, 100), 0)
	versions := map[core.Ino]core.DataVersion{}
	for _, ino := range []core.Ino{held, rewritten, stale} {
		versions[ino] = s.stat(ino).DataVersion
		s.must(s.ReleaseOutside(s.ctx, ino, versions[ino]))
	}
	s.must(s.Stage(s.ctx, stale, versions[stale], []byte("x"), 0))
	s.write(stale, []byte("y"), 0)
	// A file with no bytes can have blocks, but must not come back with an extent.
	empty := s.create(core.Root, "empty", nil)
	s.must(s.ReleaseOutside(s.ctx, empty, s.stat(empty).DataVersion))
	s.must(s.Allocate(s.ctx, empty, core.Allocation{Length: 1, KeepSize: true}))
	s.storeNamespace(journal.DefaultLimits)

	next, r, findings := s.recovered(RecoverOptions{Config: []byte(text)})
	if want := []string{"empty:outside:false", "held:outside:false", "rewritten:outside:false", "stale:no copy:false"}; !slices.Equal(findings, want) || r.Trashed != 1 {
		t.Fatalf("found %q, with %d in the trash; want %q, with 1", findings, r.Trashed, want)
	}
	for ino, data := range map[core.Ino][]byte{held: random(1, 9000), rewritten: random(3, 100)} {
		if a := next.stat(ino); !a.HeldOutside || a.OfflineBytes != a.Size {
			t.Fatalf("it came back with %+v", a)
		}
		next.must(next.Stage(s.ctx, ino, versions[ino], data, 0))
		next.expect(ino, data)
	}
}
