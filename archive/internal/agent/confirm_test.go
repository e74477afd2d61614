package agent

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestRepackCountsOnlyWhatItHasDone(t *testing.T) {
	t.Parallel()
	for cause, want := range map[string]string{"full": "no space", "garbled": "wrong checksum", "degraded": "would lack 1 of its pieces"} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 16)
			w := s.observeRepos()
			s.configure(s.wide("cold") + never + noTrash)
			s.startAgent()
			kept := s.sparsePacks()
			switch cause {
			case "full":
				s.repos.beforePut.set(failWith(syscall.ENOSPC))
			case "garbled":
				w.garble.Store(true)
			default:
				s.unmount("cold", "2")
			}
			c, err := s.collect(repackRequest)
			if err == nil || !strings.Contains(err.Error(), want) || c.Repacked.Objects+c.Written.Objects+c.Removed.Objects > 0 {
				t.Fatalf("%+v, %v", c, err)
			}
			s.expectAll(kept)
		})
	}
}

func TestGCGathersEvidenceAgainAfterASlowDeletion(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	kept := s.sparsePacks()
	var bringBack func()
	var slow sync.Once
	s.repos.aroundDelete.set(func(context.Context, string) error {
		slow.Do(func() {
			bringBack = s.hide("cold", s.object(slices.Collect(maps.Keys(kept))[0]).ID)
			time.Sleep(confirm.FreshFor)
		})
		return nil
	})
	// The first of the three old packs goes. The others may be all that is left of their files.
	if c, err := s.collect(repackRequest); err == nil || c.Repacked.Objects != 3 || c.Removed.Objects != 1 || c.Kept != 2 {
		t.Fatalf("%+v, %v", c, err)
	}
	slow.Do(func() {})
	bringBack()
	s.upkeep(agentpb.ReposClient.Rebuild)
	s.gc()
	s.expectObjects(1)
	s.expectAll(kept)
}

func TestALongGCStopsOnceTheStoredNamespaceIsLost(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	leave := s.startAgent()
	s.sparsePacks()
	for i := 0; i < 90; i += 10 {
		s.unlink(format.RootIno, fmt.Sprint("f", i))
	}
	leave()
	agent := New(s.log)
	agent.tuning = s.tuning
	collector := agent.newSession(s.ctx, s.Member).gc
	collector.BackupFreshFor = func(time.Duration) time.Duration { return 0 }
	lose := sync.OnceFunc(func() {
		s.losePieces(s.imageIn("cold"))
		s.repos.aroundBackup.set(failWith(syscall.ENOSPC))
	})
	s.repos.aroundDelete.set(func(context.Context, string) error {
		lose()
		return nil
	})
	var last *agentpb.Collected
	s.must(collector.Collect(s.ctx, gcRequest, func(c *agentpb.Collected) error {
		last = c
		return nil
	}))
	if last.Removed.Objects != 1 || !strings.Contains(strings.Join(last.Problems, ""), "can no longer be read") {
		t.Fatal(last)
	}
	s.repos.aroundBackup.set(nil)
	s.collectHere(gcRequest)
	s.expectObjects(0)
}

func TestGCKeepsAnOldPackWhileItsSuccessorCannotBeRead(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	kept := s.sparsePacks()
	s.repos.aroundDelete.set(failWith(syscall.EIO))
	if c, err := s.collect(repackRequest); err == nil || c.Repacked.Objects != 3 {
		t.Fatalf("%+v, %v", c, err)
	}
	s.repos.aroundDelete.set(nil)
	moved := slices.Collect(maps.Keys(kept))[0]
	bringBack := s.hide("cold", s.object(moved).ID)
	if c, err := s.collect(gcRequest); err == nil || !strings.Contains(err.Error(), "--force") || c.Kept != 3 || c.Strays.Objects > 0 {
		t.Fatalf("%+v, %v", c, err)
	}
	bringBack()
	s.upkeep(agentpb.ReposClient.Rebuild)
	s.gc()
	s.expectObjects(1)
	s.expectAll(kept)
}

// The old pack's table has the file under the inode that it had before it was deleted.
func TestGCKeepsAnOldPackForARestoredFileToo(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never + noTrash
	s.configure(s.repo("cold") + never)
	leave := s.startAgent()
	inos := s.createMany(10, 3000)
	s.archive(inos...)
	for i := range inos {
		s.unlink(format.RootIno, fmt.Sprint("f", i))
	}
	ino := s.restore(s.trash()[0], "back")
	s.configure(config)
	s.repos.aroundDelete.set(failWith(syscall.EIO))
	if c, err := s.collect(repackRequest); err == nil || c.Repacked.Objects != 1 {
		t.Fatalf("%+v, %v", c, err)
	}
	s.repos.aroundDelete.set(nil)
	expectKept := func(s *site) {
		t.Helper()
		bringBack := s.hide("cold", s.object(ino).ID)
		if c, err := s.collect(gcRequest); err == nil || c.Kept != 1 {
			t.Fatalf("%+v, %v", c, err)
		}
		bringBack()
	}
	expectKept(s)
	leave()

	recovered, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	recovered.startAgent()
	expectKept(recovered)
	recovered.upkeep(agentpb.ReposClient.Rebuild)
	recovered.gc()
	recovered.expectObjects(1)
	recovered.expect(ino, random(0, 3000))
}

func TestEarlierContentsOutstayTheTrashWhileTheNewestCannotBeRead(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	ino := s.create(format.RootIno, "f", []byte("one"))
	s.archive(ino)
	s.write(ino, []byte("two"), 0)
	s.archive(ino)
	s.release(ino)
	bringBack := s.hide("cold", s.object(ino).ID)
	s.configure(s.repo("cold") + never + noTrash)
	if c, err := s.collect(gcRequest); err == nil || !strings.Contains(err.Error(), "stay in the trash") || c.Expired > 0 {
		t.Fatalf("%+v, %v", c, err)
	}
	bringBack()
	s.upkeep(agentpb.ReposClient.Rebuild)
	if c := s.gc(); c.Expired != 1 || c.Removed.Objects != 1 {
		t.Fatalf("%+v", c)
	}
}

func TestANamespaceThatCannotBeReadJustNowIsNotCalledLost(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", []byte("x")))
	s.unlink(format.RootIno, "f")
	image := s.imageIn("cold")
	s.repos.beforeRead.set(failWith(&repo.LostError{}))
	if c, err := s.collect(gcRequest); err == nil || c.Removed.Objects > 0 {
		t.Fatalf("%+v, %v", c, err)
	}
	s.repos.beforeRead.set(nil)
	if c := s.gc(); c.Removed.Objects != 1 || s.imageIn("cold") != image {
		t.Fatalf("%+v", c)
	}
}

func TestWhatIsLeftOfAnOldNamespaceStaysUntilTheNewOneIsRead(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", []byte("x")))
	old := s.imageIn("cold")
	s.repos.aroundDelete.set(failWith(syscall.EIO))
	s.must(s.Catalog.Objects.MarkBackupBroken(s.ctx, "cold", old))
	if _, err := s.collect(gcRequest); err == nil || s.imageIn("cold") == old {
		t.Fatal("the old image was not replaced, or was deleted:", err)
	}
	s.repos.aroundDelete.set(nil)
	s.hide("cold", s.imageIn("cold"))
	s.repos.aroundBackup.set(failWith(syscall.ENOSPC))
	if c, err := s.collect(gcRequest); err == nil || s.onDisk()[old.String()] != 3 {
		t.Fatalf("%+v, %v", c, err)
	}
	s.repos.aroundBackup.set(nil)
	s.gc()
	s.expectObjects(1)
}

func TestTheNewestNamespaceStaysThoughItsWriteSeemedToFail(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", []byte("x")))
	s.imageIn("cold")
	s.mkdir(format.RootIno, "later")
	strays := &agentpb.CollectRequest{Strays: true}
	// The first object is written, though its writer is told otherwise. No later one is.
	var calls atomic.Int32
	s.repos.aroundBackup.set(func(context.Context, string) error {
		if calls.Add(1) == 1 {
			return nil
		}
		return syscall.EIO
	})
	want := len(s.onDisk()) + 1
	for range 2 {
		if c, err := s.collect(strays); err == nil || len(s.onDisk()) != want {
			t.Fatalf("%d objects, and not %d, after %+v, %v", len(s.onDisk()), want, c, err)
		}
	}
	s.repos.aroundBackup.set(nil)
	s.mustCollect(strays)
	s.expectNoStrays()
}

func TestANamespaceThatNoRecoveryCouldIdentifyIsStoredAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", []byte("x")))
	image := s.imageIn("cold")
	pieces, err := filepath.Glob(filepath.Join(s.dir, "cold", "*", image.String()+"*"))
	s.must(err)
	for _, name := range pieces {
		raw, err := os.ReadFile(name)
		s.must(err)
		raw[len(raw)-1] ^= 1 // in the trailer
		s.must(os.WriteFile(name, raw, 0o600))
	}
	s.gc()
	if s.imageIn("cold") == image {
		t.Fatal("the chain goes on from an object that only this volume can read")
	}
}

// newOldSite returns a volume whose agent has gone, with a tree that only the metadata backup can bring back.
func newOldSite(t *testing.T) (s *site, config string, tree map[string]string) {
	s = newSite(t, 16)
	config = s.repo("cold") + never + noTrash
	s.configure(config)
	leave := s.startAgent()
	s.mkdir(s.mkdir(format.RootIno, "project"), "empty")
	for _, ino := range s.createMany(3, 10) {
		s.archive(ino)
	}
	tree = s.tree()
	leave()
	return s, config, tree
}

func TestAnErrorThatMayPassEndsARecoveryWithNothingChanged(t *testing.T) {
	t.Parallel()
	s, text, tree := newOldSite(t)
	parsed, err := config.Parse([]byte(text))
	s.must(err)
	fresh := newImage(t, 16)
	fresh.join()
	// Each read in turn fails, until a recovery has fewer reads than that.
	for failAt := int64(1); ; failAt++ {
		var reads atomic.Int64
		s.repos.beforeRead.set(func(context.Context, string) error {
			if reads.Add(1) == failAt {
				return &repo.LostError{Faults: []repo.Fault{{Err: syscall.EIO, Away: true}}}
			}
			return nil
		})
		options := recovery.Options{Config: []byte(text), Open: s.repos.open}
		_, err := recovery.Run(s.ctx, fresh.Member, options)
		if err == nil && failAt > reads.Load() && failAt > 3+2 { // three tables, and a metadata backup with its link
			break
		}
		owner, ownerErr := backend.Owner(s.ctx, parsed.Repos[0])
		if err == nil || !strings.Contains(err.Error(), "may pass") || ownerErr != nil || owner.Epoch != 1 {
			t.Fatalf("with read %d failing: %v; the owner is %+v, %v", failAt, err, owner, ownerErr)
		}
	}
	fresh.startAgent()
	fresh.expectTree(tree)
}

func TestAGapKeepsTheOldNamespaceUntilAPersonGivesItUp(t *testing.T) {
	t.Parallel()
	s, config, tree := newOldSite(t)
	image := s.imageIn("cold")
	bringBack := s.hide("cold", image)
	tend := func(recovered *site) {
		recovered.backUpMetadata(backup.Limits{Page: 7, Bytes: 1})
		recovered.gc()
	}
	recovered, r, _ := s.recovered(recovery.Options{Config: []byte(config)})
	if !r.Held || r.Fates[recovery.Found] != 3 {
		t.Fatalf("%+v", r)
	}
	leave := recovered.startAgent()
	recovered.expectFiles(map[string]string{"lost+found/f0": string(random(0, 10))})
	tend(recovered)
	bringBack()
	tend(recovered)

	// A volume that was only read adds nothing to the old metadata backup.
	drill, _, findings := s.recovered(recovery.Options{Config: []byte(config), Drill: true})
	drill.startAgent()
	drill.expectTree(tree)
	drill.expectFindings(findings, "")

	recovered.archive(recovered.create(format.RootIno, "later", []byte("later")))
	drill, r, _ = s.recovered(recovery.Options{Config: []byte(config), Drill: true})
	if _, err := pathwalk.Resolve(s.ctx, drill, "later"); err != nil || r.Earlier == nil || r.Earlier.Epoch != 1 {
		t.Fatalf("%+v, %v", r, err)
	}
	drill, _, findings = s.recovered(recovery.Options{Config: []byte(config), Drill: true, Epoch: 1})
	drill.expectFindings(findings, "lost+found/later:found:false")
	if _, err := pathwalk.Resolve(s.ctx, drill, "project/empty"); err != nil {
		t.Fatal(err)
	}

	recovered.mustCollect(&agentpb.CollectRequest{Strays: true, Held: true})
	recovered.expectNoStrays()
	leave()
	if _, kept := s.onDisk()[image.String()]; kept {
		t.Fatal("gc --held has left the old namespace")
	}
	if _, err := recovery.Recover(s.ctx, newImage(t, 16).image, recovery.Options{Config: []byte(config), Epoch: 1}); err == nil || !strings.Contains(err.Error(), "no namespace of epoch 1") {
		t.Fatal(err)
	}
}

func TestASecondRecoveryNamesTheNamespaceThatHasTheFoundFiles(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never + noTrash
	s.configure(config)
	leave := s.startAgent()
	ino := s.create(format.RootIno, "f", []byte("one"))
	s.archive(ino)
	bringBack := s.hide("cold", s.object(ino).ID)
	leave()

	// The first recovery reads all of the metadata backup, but not the file's object.
	recovered, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	recovered.startAgent()
	recovered.archive(recovered.create(format.RootIno, "later", []byte("later")))
	if _, r, _ := s.recovered(recovery.Options{Config: []byte(config), Drill: true}); r.Earlier != nil {
		t.Fatalf("with nothing more to be had: %+v", r.Earlier)
	}
	bringBack()
	_, r, _ := s.recovered(recovery.Options{Config: []byte(config), Drill: true})
	if r.Fates[recovery.Found] != 1 || r.Earlier == nil {
		t.Fatalf("%+v", r)
	}
	drill, _, _ := s.recovered(recovery.Options{Config: []byte(config), Drill: true, Epoch: r.Earlier.Epoch})
	drill.startAgent()
	drill.expectFiles(map[string]string{"f": "one", "lost+found/later": "later"})
}

func TestARecoveryTakesInWhatTheOldOwnerDidWhileItRead(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := s.repo("cold") + never + noTrash
	s.configure(config)
	s.startAgent()
	s.archive(s.create(format.RootIno, "old", []byte("old")))
	meanwhile := sync.OnceFunc(func() {
		s.unlink(format.RootIno, "old")
		s.archive(s.create(format.RootIno, "new", []byte("new")))
		s.gc()
	})
	recovered, r, findings := s.recovered(recovery.Options{Config: []byte(config), Progress: func(stage string, _, _ uint64) {
		if stage == "namespace" {
			meanwhile()
		}
	}})
	recovered.expectFindings(findings, "")
	if r.Problems > 0 || r.Files != 1 || r.Held {
		t.Fatalf("%+v", r)
	}
	recovered.startAgent()
	recovered.expectFiles(map[string]string{"new": "new"})
	recovered.gc()
	recovered.expectObjects(1)
}

// The first recovered has only earlier contents, gives them a high number, and copies them to a second repo.
func TestWhatAnHeirHasCopiedIsNotTakenForNewer(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("a") + never)
	leave := s.startAgent()
	ino := s.create(format.RootIno, "f", []byte("one"))
	s.archive(ino)
	s.write(ino, []byte("two"), 0)
	s.archive(ino)
	leave()
	bringBack := s.hide("a", s.object(ino).ID)
	recovered, _, findings := s.recovered(recovery.Options{Config: []byte(s.repo("a") + never)})
	s.expectFindings(findings, "f:older:true")
	both := s.repo("a") + s.repo("b") + never
	recovered.configure(both)
	leave = recovered.startAgent()
	recovered.archive(ino)
	recovered.release(ino)
	remount := recovered.unmount("a", "0", "1")
	recovered.expect(ino, []byte("one"))
	remount()
	leave()

	bringBack()
	last, _, findings := s.recovered(recovery.Options{Config: []byte(both)})
	s.expectFindings(findings, "")
	last.startAgent()
	last.expect(ino, []byte("two"))
}

func TestWhatGCLeavesOnADiskThatIsDownGoesOnceItIsBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.wide("cold") + never + noTrash)
	s.startAgent()
	ino := s.create(format.RootIno, "f", []byte("one"))
	s.archive(ino)
	s.write(ino, []byte("two"), 0)
	s.archive(ino)
	remount := s.unmount("cold", "1")
	if _, err := s.collect(gcRequest); err == nil {
		t.Fatal("gc did not tell of the piece that it could not delete")
	}
	// The agent tries again, and now sees nothing of the object.
	s.gc()
	remount()
	if c := s.gc(); c.Strays.Objects != 1 || c.Held.Objects != 0 {
		t.Fatalf("%+v", c)
	}
}

func TestAPodThatMissedARecoveryComesToObeyTheNewVolume(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	config := strings.Replace(s.repo("cold", "pods = 2"), "{block}", "{pod}/{block}", 1) + never
	s.configure(config)
	leave := s.startAgent()
	for i := range 12 {
		s.archive(s.create(format.RootIno, fmt.Sprint("old", i), []byte("x")))
	}
	leave()
	remount := s.unmount("cold", "1")
	recovered, _, _ := s.recovered(recovery.Options{Config: []byte(config), Partial: true})
	remount()
	recovered.startAgent()
	recovered.await("the pod has the new owner's mark", func() bool {
		mark, err := os.ReadFile(filepath.Join(s.dir, "cold", "1", "2", "scout-mark"))
		return err == nil && strings.Contains(string(mark), `"epoch":2`)
	})
	for _, ino := range recovered.createMany(12, 10) {
		recovered.archive(ino)
	}
}
