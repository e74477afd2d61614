package agent

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

var (
	gcRequest     = &agentpb.CollectRequest{Strays: true}
	repackRequest = &agentpb.CollectRequest{RepackBelow: 0.5}
)

// collect returns the last repo's outcome, with the problems of all.
func (s *site) collect(request *agentpb.CollectRequest) (last *agentpb.Collected, err error) {
	last = agentpb.NewCollected("")
	err = rpc.Each(s.ctx, s.viaAgent().Collect, request, func(c *agentpb.Collected) error {
		if c.Done {
			c.Problems = append(last.Problems, c.Problems...)
			last = c
		}
		return nil
	})
	if err == nil && len(last.Problems) > 0 {
		err = errors.New(strings.Join(last.Problems, "; "))
	}
	return last, err
}

func (s *site) mustCollect(request *agentpb.CollectRequest) *agentpb.Collected {
	s.Helper()
	c, err := s.collect(request)
	s.must(err)
	return c
}

func (s *site) gc() *agentpb.Collected { s.Helper(); return s.mustCollect(gcRequest) }

// onDisk counts the files of each object id under the site's folder.
func (s *site) onDisk() map[string]int {
	s.Helper()
	pieces := map[string]int{}
	s.must(filepath.WalkDir(s.dir, func(_ string, e fs.DirEntry, err error) error {
		if id, _, _ := strings.Cut(e.Name(), "."); err == nil && len(id) == 32 {
			pieces[id]++
		}
		return err
	}))
	return pieces
}

// expectNoStrays compares 2+1 repos with the catalogue, and returns how many objects hold file data.
func (s *site) expectNoStrays() (data int) {
	s.Helper()
	var objects []format.Object
	var got map[string]int
	look := func() (err error) {
		s.must(s.Node.Leader.SyncAll(s.ctx))
		objects, err = s.Catalog.Objects.List(s.ctx, format.ObjectID{}, 1e6)
		got = s.onDisk()
		return err
	}
	text, err := s.Files.Config.Text(s.ctx)
	s.must(err)
	cfg, err := config.Parse(text)
	s.must(err)
	for _, r := range cfg.Repos { // The agent may store the metadata backup at any time.
		inner := look
		look = func() error { return s.Cluster.Exclusively(s.ctx, "namespace "+r.Name, true, inner) }
	}
	s.must(look())
	want := map[string]int{}
	for _, obj := range objects {
		want[obj.ID.String()] = 3
		if obj.Image != (format.ObjectID{}) {
			continue
		}
		refs, err := s.Catalog.Objects.Refs(s.ctx, obj.ID, 0, 1)
		data++
		if err != nil || len(refs) == 0 {
			s.Fatalf("object %+v has no reference: %v", obj, err)
		}
	}
	if !maps.Equal(got, want) {
		s.Fatalf("the repos hold %v, want %v", got, want)
	}
	return data
}

func (s *site) expectObjects(want int) {
	s.Helper()
	if got := s.expectNoStrays(); got != want {
		s.Fatalf("%d objects of data, want %d", got, want)
	}
}

// sparsePacks makes three packs of released files, deletes nine in ten, and returns the contents of the rest.
func (s *site) sparsePacks() map[format.Ino][]byte {
	s.Helper()
	inos, kept := s.createMany(90, 3000), map[format.Ino][]byte{}
	for i := 0; i < len(inos); i += 30 {
		s.archive(inos[i : i+30]...)
	}
	s.release(inos...)
	for i, ino := range inos {
		if i%10 == 0 {
			kept[ino] = random(uint64(i), 3000)
		} else {
			s.unlink(format.RootIno, fmt.Sprint("f", i))
		}
	}
	return kept
}

func (s *site) expectAll(files map[format.Ino][]byte) {
	s.Helper()
	for ino, data := range files {
		s.expect(ino, data)
	}
}

func TestRepackMergesSparsePacks(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	kept := s.sparsePacks()
	tiny := []format.Ino{s.create(format.RootIno, "x", []byte("x")), s.create(format.RootIno, "y", nil)}
	s.archive(tiny...)
	if c := s.mustCollect(repackRequest); c.Repacked.Objects != 0 {
		t.Fatalf("the trash counts as dead: %+v", c)
	}
	kept[s.restore(s.trash()[0], "restored")] = random(1, 3000)
	s.configure(s.repo("cold") + never + noTrash)

	dry := proto.CloneOf(repackRequest)
	dry.DryRun = true
	if c := s.mustCollect(dry); c.Expired != 81 || c.Repacked.Objects != 3 || c.Written.Objects != 1 {
		t.Fatalf("%+v", c)
	}
	s.expectObjects(4)
	if c := s.mustCollect(repackRequest); c.Repacked.Objects != 3 || c.Removed.Bytes < 90*3000 || c.Written.Bytes > 11*3200 {
		t.Fatalf("%+v", c)
	}
	if c := s.mustCollect(repackRequest); c.Repacked.Objects != 0 {
		t.Fatalf("a second run does %+v", c)
	}
	s.gc()
	s.expectObjects(2)
	s.expectAll(kept)
}

func TestAReaderFollowsAnEntryThatMovesUnderIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	kept := s.sparsePacks()
	var overtaken atomic.Bool
	s.repos.beforeRead.set(func(context.Context, string) error {
		if !overtaken.Swap(true) {
			_, err := s.collect(repackRequest)
			return err
		}
		return nil
	})
	s.expectAll(kept)
	s.gc()
	s.expectObjects(1)
}

func TestRepackLeavesWhatFailsItsChecksum(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	kept := s.sparsePacks()
	s.repos.beforePut.set(func(context.Context, string) error {
		s.repos.flip.Store("cold")
		return nil
	})
	if _, err := s.collect(repackRequest); err == nil || !strings.Contains(err.Error(), "wrong checksum") {
		t.Fatal(err)
	}
	s.repos.flip.Store("")
	s.gc()
	s.expectObjects(3)
	s.expectAll(kept)
}

// Case 23, with the agent alive: a pack is in its repo, and not yet recorded.
func TestGCSparesAnObjectThatIsBeingWritten(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	s.repos.afterPut.set(func(context.Context, string) error {
		_, err := s.collect(gcRequest)
		return err
	})
	ino := s.create(format.RootIno, "f", []byte("live"))
	s.archive(ino)
	s.release(ino)
	s.expect(ino, []byte("live"))
	s.expectObjects(1)
}

func TestGCKeepsWhatTheStoredNamespaceNeeds(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", []byte("x")))
	s.repos.aroundBackup.set(func(context.Context, string) error { return syscall.ENOSPC })
	s.unlink(format.RootIno, "f")
	if c, err := s.collect(gcRequest); err == nil || !strings.Contains(err.Error(), "--force") || c.Removed.Objects != 0 {
		t.Fatalf("%+v, %v", c, err)
	}
	if c := s.mustCollect(&agentpb.CollectRequest{Force: true}); c.Removed.Objects != 1 {
		t.Fatalf("%+v", c)
	}
	s.repos.aroundBackup.set(nil)
}

func TestGCSparesWhatARepairMayHaveForgotten(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	s.repos.afterPut.set(func(context.Context, string) error { return syscall.EIO })
	if failures, err := s.Agents.Archive(s.ctx, []format.Ino{s.create(format.RootIno, "f", []byte("x"))}); err != nil || failures[0] == nil {
		t.Fatal(failures, err)
	}
	s.must(s.Node.Leader.SyncAll(s.ctx))
	objects, err := s.Catalog.Objects.List(s.ctx, format.ObjectID{}, 100)
	s.must(err)
	for _, obj := range objects {
		s.must(s.Catalog.Objects.Forget(s.ctx, obj.ID)) // the failed one only
	}
	owner, err := s.Catalog.Objects.Owner(s.ctx)
	owner.IncompleteBefore = time.Now()
	s.must(errors.Join(err, s.Catalog.Objects.SetOwner(s.ctx, owner)))
	if c := s.gc(); c.Held.Objects != 1 || c.Strays.Objects != 0 {
		t.Fatalf("%+v", c)
	}
	if c := s.mustCollect(&agentpb.CollectRequest{Strays: true, Held: true}); c.Strays.Objects != 1 {
		t.Fatalf("%+v", c)
	}
	if owner, err := s.Catalog.Objects.Owner(s.ctx); err != nil || !owner.IncompleteBefore.IsZero() {
		t.Fatalf("the doubt outlives its objects: %+v, %v", owner, err)
	}
	s.expectObjects(0)
}

func TestGCRemovesWhatAFailedWriteLeft(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	s.repos.afterPut.set(func(context.Context, string) error { return syscall.EIO })
	if failures, err := s.Agents.Archive(s.ctx, []format.Ino{s.create(format.RootIno, "f", []byte("x"))}); err != nil || failures[0] == nil {
		t.Fatal(failures, err)
	}
	if c := s.gc(); c.Held.Objects != 0 || c.Strays.Objects != 1 {
		t.Fatalf("%+v", c)
	}
	s.expectObjects(0)
}

func TestGCOnAnOldCopyOfTheDeviceKeepsNewerObjects(t *testing.T) {
	t.Parallel()
	old := newImage(t, 16)
	use := func(name string, fn func(s *site)) {
		t.Run(name, func(t *testing.T) {
			s := newImage(t, 16)
			s.dir, s.image = old.dir, old.image
			s.join()
			fn(s)
		})
	}
	use("configure", func(s *site) { s.configure(s.repo("cold") + never) })
	snapshot, err := os.ReadFile(old.image)
	old.must(err)
	use("archive", func(s *site) {
		s.startAgent()
		s.archive(s.create(format.RootIno, "f", []byte("the only copy")))
	})
	newer := old.onDisk()
	old.must(os.WriteFile(old.image, snapshot, 0o600))
	use("collect", func(s *site) {
		s.startAgent()
		if c, err := s.collect(gcRequest); err == nil || !strings.Contains(err.Error(), "old copy") || c.Held.Objects != uint64(len(newer)) {
			s.Fatalf("%+v, %v", c, err)
		}
		s.gc()
		now := s.onDisk()
		for id, pieces := range newer {
			if now[id] != pieces {
				s.Errorf("object %s has %d of its %d pieces", id, now[id], pieces)
			}
		}
	})
}
