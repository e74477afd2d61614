package agent

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/restore"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// live makes random changes on two nodes, and returns pictures of the directory top. Some are snapshots.
// Now and then it restores an earlier picture in place, which is then part of what later ones must undo.
func (s *site) live(rng *rand.Rand, pictures []picture, rounds int) []picture {
	s.Helper()
	second, leave := s.secondNode()
	defer leave()
	c := &churner{site: s, rng: rng, sessions: []fs.Session{s.Session, second}}
	for round := range rounds {
		c.run(8 + rng.IntN(12))
		if rng.IntN(4) > 0 {
			s.archive(c.files...)
		}
		c.run(rng.IntN(2) * 4)
		p := s.picture("top")
		if round%3 == 1 {
			p.snapshot = fmt.Sprint("s", len(pictures))
			s.takeSnapshot("top", p.snapshot)
		}
		pictures = append(pictures, p)
		// Pages of a few items, in chains that are often replaced.
		s.backUpMetadata(backup.Limits{Page: 40, Bytes: 1, Overhead: 1000})
		if round%3 == 2 {
			s.expectRestoredInPlace(anyOf(rng, pictures))
		}
	}
	c.run(10)
	return pictures
}

func (s *site) expectRestoredInPlace(p picture) {
	s.Helper()
	problems := s.restoreTree(p, "top", restore.Options{})
	s.expectPicture(p, "top", problems, true)
	for name, o := range s.restoreTree(p, "top", restore.Options{DryRun: true}) {
		if o.Action != restore.Uncopied || problems[name].Action != restore.Uncopied {
			s.Fatalf("a second restore would change %q: %+v", name, o)
		}
	}
}

// recoveredWhole recovers, and starts an agent. Files that had no copy may differ.
func (s *site) recoveredWhole(config string, leave func()) (next *site, leaveNext func()) {
	s.Helper()
	s.backUpMetadata(backup.DefaultLimits)
	leave()
	next, r, findings := s.recovered(recovery.Options{Config: []byte(config)})
	if r.Problems+r.Lost > 0 {
		s.Fatalf("%+v, with %v", r, findings)
	}
	return next, next.startAgent()
}

func (s *site) collectAll() {
	s.Helper()
	s.must(s.Files.History.ExpireNow(s.ctx))
	s.mustCollect(&agentpb.CollectRequest{Strays: true, Held: true})
	s.mustCollect(&agentpb.CollectRequest{RepackBelow: 0.99})
}

func TestEveryMomentCanBeRestored(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(1)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			s, rng := newSite(t, 64), rand.New(rand.NewPCG(seed, 16))
			config := s.repo("a", `chunk_size = "64K"`) + never
			s.configure(config)
			s.mkdir(format.RootIno, "top")
			s.mkdir(format.RootIno, "other")
			leave := s.startAgent()
			pictures := s.live(rng, nil, 6)
			s.collectAll()
			s.expectRestorable(pictures)

			s, leave = s.recoveredWhole(config, leave)
			pictures = s.live(rng, pictures, 3)
			s.collectAll()
			s.expectRestorable(pictures)

			// Now only the snapshots keep anything.
			pictures = slices.DeleteFunc(pictures, func(p picture) bool { return p.snapshot == "" })
			s.configure(config + noTrash)
			s.removeEverything()
			s.must(s.Catalog.History.RemoveSnapshot(s.ctx, pictures[1].snapshot, 0))
			pictures = slices.Delete(pictures, 1, 2)
			s.awaitIdle()
			s.collectAll()
			s.expectRestorable(pictures)
			s, _ = s.recoveredWhole(config+noTrash, leave)
			s.collectAll()
			s.expectRestorable(pictures)

			for _, p := range pictures {
				s.must(s.Catalog.History.RemoveSnapshot(s.ctx, p.snapshot, 0))
			}
			s.removeEverything()
			s.awaitIdle()
			s.collectAll()
			if items, objects := s.historyItems(), s.expectNoStrays(); items+objects != 0 {
				t.Fatalf("with nothing to keep, the history has %d items, and the repo %d objects", items, objects)
			}
		})
	}
}
