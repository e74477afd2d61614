package agent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/keyfile"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A testKey is a key file, and the id of its first key.
type testKey struct {
	path string
	id   format.KeyID
}

func (s *site) newKey(name string) (k testKey) {
	s.Helper()
	var err error
	k.path = filepath.Join(s.dir, name+".key")
	k.id, err = keyfile.Create(k.path)
	s.must(err)
	return k
}

func (k testKey) setting() string { return fmt.Sprintf("key_file = %q", k.path) }

// replaceKey puts other contents in the place of a key file, or with nil nothing.
func (s *site) replaceKey(k testKey, contents []byte) (bringBack func()) {
	s.Helper()
	s.must(os.Rename(k.path, k.path+".away"))
	if contents != nil {
		s.must(os.WriteFile(k.path, contents, 0o600))
	}
	return func() { s.must(os.Rename(k.path+".away", k.path)) }
}

func (s *site) contentsOf(k testKey) []byte {
	text, err := os.ReadFile(k.path)
	s.must(err)
	return text
}

func (s *site) wantMention(err error, texts ...string) {
	s.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			s.Fatalf("got %v; want an error with %q", err, text)
		}
	}
}

func (s *site) tryConfigure(text string) error {
	_, err := policy.Configure(s.ctx, s.Member, []byte(text))
	return err
}

// wantKeys compares the ids and the counts of objects that repo status shows.
func (s *site) wantKeys(format string, ids ...any) {
	s.Helper()
	var got []string
	for _, k := range s.repoStatus().Keys {
		got = append(got, fmt.Sprintf("%s:%d:%v", k.Id, k.Objects, k.Current))
	}
	if want := fmt.Sprintf(format, ids...); strings.Join(got, " ") != want {
		s.Fatalf("the keys are %v; want %s", got, want)
	}
}

// storeOf opens the first repo of a configuration below the layer, as someone with its disks could.
func (s *site) storeOf(text string) repo.Repo {
	s.Helper()
	cfg, err := config.Parse([]byte(text))
	s.must(err)
	self, err := policy.NewSource(s.Member, nil).Identity(s.ctx)
	s.must(err)
	store, err := backend.Open(cfg.Repos[0], self)
	s.must(err)
	return store
}

func TestWithoutItsKeyARepoLosesNothingAndThenGoesOn(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	key := s.newKey("cold")
	s.configure(s.repo("cold", key.setting()) + never + noTrash)
	s.startAgent()
	kept := s.sparsePacks()
	confirmed := s.offline("confirmed", []byte("read back before"))
	s.expect(confirmed, []byte("read back before"))
	waiting := s.create(format.RootIno, "waiting", []byte("new"))
	s.backUpMetadata(backup.DefaultLimits)

	for _, contents := range [][]byte{nil, s.contentsOf(s.newKey("other"))} {
		bringBack := s.replaceKey(key, contents)
		names := []string{key.path, key.id.String()}
		before, trashed := s.onDisk(), len(s.trash())
		s.wantMention(releaseFile(s.ctx, s.Member, confirmed, s.stat(confirmed).DataVersion), names...)
		for _, request := range []*agentpb.CollectRequest{gcRequest, repackRequest, {Strays: true, Force: true, Held: true}} {
			_, err := s.collect(request)
			s.wantMention(err, names...)
		}
		failures, err := s.Agents.Archive(s.ctx, []format.Ino{waiting})
		s.wantMention(errors.Join(append(failures, err)...), names...)
		for ino := range kept {
			if _, err := s.read(ino, 0, 1); !errors.Is(err, syscall.EIO) {
				t.Fatal(err)
			}
		}
		if scrubbed := s.upkeep(agentpb.ReposClient.Scrub); scrubbed.Damaged > 0 || scrubbed.WithoutKey != scrubbed.Objects {
			t.Fatal(scrubbed)
		}
		s.upkeep(agentpb.ReposClient.Rebuild)
		state := s.repoStatus()
		s.wantMention(errors.New(state.Problems[0]), names...)
		if state.Degraded+state.Lost > 0 || !state.Keys[0].Missing {
			t.Fatal(state)
		}
		if !maps.Equal(s.onDisk(), before) || len(s.trash()) != trashed {
			t.Fatalf("the repo had %v, and has %v; the trash had %d, and has %d", before, s.onDisk(), trashed, len(s.trash()))
		}
		bringBack()
	}
	s.archive(waiting)
	s.release(waiting, confirmed)
	if c := s.mustCollect(repackRequest); c.Repacked.Objects != 3 || c.Removed.Objects != 3 || len(s.trash()) > 0 {
		t.Fatal(c)
	}
	s.expectAll(kept)
}

func TestGCStopsWhenTheKeyGoes(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	key := s.newKey("cold")
	s.configure(s.repo("cold", key.setting()) + never + noTrash)
	s.startAgent()
	for _, name := range []string{"a", "b"} {
		s.archive(s.create(format.RootIno, name, []byte(name)))
		s.unlink(format.RootIno, name)
	}
	hide := sync.OnceValue(func() error { return os.Rename(key.path, key.path+".away") })
	s.repos.aroundDelete.set(func(context.Context, string) error { return hide() })
	c, err := s.collect(gcRequest)
	s.wantMention(err, key.id.String())
	s.must(os.Rename(key.path+".away", key.path))
	// The second has been condemned, so only a listing finds it, and must tell what it is by itself.
	if rest := s.gc(); c.Removed.Objects != 1 || rest.Strays.Objects != 1 {
		t.Fatal(c, rest)
	}
	s.expectObjects(0)
}

func TestAStrayIsKeptWhileItMayBeTheLastCopy(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold", s.newKey("cold").setting()) + never)
	s.startAgent()
	ino := s.create(format.RootIno, "f", []byte("f"))
	// The first write seems to fail, and so leaves a whole object with no placement on record.
	s.repos.afterPut.set(func(context.Context, string) error {
		s.repos.afterPut.set(nil)
		return syscall.EIO
	})
	s.awaitFailureThenArchive(ino)
	bringBack := s.hide("cold", s.parts(ino)[0].Object)
	if c, _ := s.collect(gcRequest); c.Kept != 1 || c.Strays.Objects != 0 {
		t.Fatal(c)
	}
	bringBack()
	s.upkeep(agentpb.ReposClient.Rebuild)
	if c := s.gc(); c.Strays.Objects != 1 {
		t.Fatal(c)
	}
}

func TestPiecesAreMendedWithoutTheKeyAndContentsWithIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	key := s.newKey("cold")
	s.configure(s.repo("cold", key.setting()) + never)
	s.startAgent()
	thin, forged := s.offline("thin", random(1, 100*kib)), s.create(format.RootIno, "forged", random(2, 100*kib))
	s.repos.garble.Store(true)
	s.archive(forged)
	s.repos.garble.Store(false)
	s.expectKept(forged, "its archive copy is lost")

	bringBack := s.replaceKey(key, nil)
	s.must(os.RemoveAll(filepath.Join(s.dir, "cold", "1")))
	last, err := rpc.Last(s.viaAgent().Rebuild(s.ctx, &agentpb.UpkeepRequest{Replace: []string{"1"}}))
	if err != nil || last.Summary.Damaged != 1 || last.Summary.Mended != last.Summary.Objects-1 {
		t.Fatal(last, err)
	}
	// Its pieces are sound, and only the key could show that the loss is still there.
	if scrubbed := s.upkeep(agentpb.ReposClient.Scrub); scrubbed.Damaged != 1 || !s.object(forged).Lost || s.object(thin).Degraded {
		t.Fatal(scrubbed)
	}
	bringBack()
	if rebuilt := s.upkeep(agentpb.ReposClient.Rebuild); rebuilt.Mended != 1 {
		t.Fatal(rebuilt)
	}
	s.release(forged)
	s.unmount("cold", "0")
	s.expectAll(map[format.Ino][]byte{thin: random(1, 100*kib), forged: random(2, 100*kib)})
}

func TestStagingAnEncryptedRangeReadsAboutThatRange(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold", s.newKey("cold").setting()) + never)
	s.startAgent()
	data := random(1, 6*mib)
	ino := s.offline("f", data)
	before := s.repos.storedBytesRead.Load()
	s.must(s.compare(ino, 3*mib+5, data[3*mib+5:][:10]))
	// The MiB, the chunks at its edges, and the object's ends.
	if read := s.repos.storedBytesRead.Load() - before; read < mib || read > mib+3*65*kib {
		t.Fatalf("%d bytes were read", read)
	}
}

func TestKeysAreAddedAndRotatedAndNeverDropped(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	first, other := s.newKey("cold"), s.newKey("other")
	plain, text := s.repo("cold")+never, s.repo("cold", first.setting())+never
	s.configure(plain)
	leave := s.startAgent()
	s.offline("plain", []byte("plain"))
	leave()
	s.configure(text)
	s.backUpMetadata(backup.DefaultLimits)
	s.wantKeys(":1:false %s:1:true", first.id)
	leave = s.startAgent()
	s.offline("first", []byte("first"))
	leave()
	onlyFirst := s.contentsOf(first)
	second, err := keyfile.Add(first.path)
	s.must(err)
	s.backUpMetadata(backup.DefaultLimits)
	s.wantKeys(":1:false %s:1:false %s:1:true", first.id, second)

	s.wantMention(s.tryConfigure(plain), "key_file cannot be dropped")
	s.wantMention(s.tryConfigure(s.repo("cold", other.setting())), other.path, first.id.String(), "lost_keys")
	s.wantMention(s.tryConfigure(s.repo("cold", `key_file = "/absent"`)), "/absent", "no such file")
	s.wantMention(s.tryConfigure(s.repo("cold", first.setting(), fmt.Sprintf("lost_keys = [%q]", second))), "take it off")
	bringBack := s.replaceKey(first, onlyFirst)
	s.wantMention(s.tryConfigure(text), second.String())
	s.must(os.Remove(first.path))
	if warnings, err := policy.Configure(s.ctx, s.Member, []byte(text)); err != nil || len(warnings) != 1 {
		t.Fatal(warnings, err)
	}
	bringBack()

	leave = s.startAgent()
	s.offline("second", []byte("second"))
	want := s.tree()
	leave()
	next, r, findings := s.recovered(recovery.Options{Config: []byte(text)})
	if len(findings) > 0 || r.Problems > 0 || r.Held || len(r.Notes) != 1 || !strings.Contains(r.Notes[0], "not encrypted (1)") {
		t.Fatalf("%+v, %v", r, findings)
	}
	next.backUpMetadata(backup.DefaultLimits)
	next.wantKeys(":1:false %s:1:false %s:2:true", first.id, second)
	next.startAgent()
	next.expectTree(want)
}

func TestAWriteThatBeganBeforeTheKeyDoesNotCount(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	key := s.newKey("cold")
	s.configure(s.repo("cold") + never)
	s.startAgent()
	s.repos.afterPut.set(func(context.Context, string) error {
		s.repos.afterPut.set(nil)
		return s.tryConfigure(s.repo("cold", key.setting()) + never)
	})
	ino := s.create(format.RootIno, "f", []byte("f"))
	s.awaitFailureThenArchive(ino)
	if obj := s.object(ino); obj.EncryptionKey() != key.id {
		t.Fatalf("%+v", obj)
	}
}

// awaitFailureThenArchive is for a file whose first copy is made to fail.
func (s *site) awaitFailureThenArchive(ino format.Ino) {
	s.Helper()
	if failures, err := s.Agents.Archive(s.ctx, []format.Ino{ino}); err != nil || failures[0] == nil {
		s.Fatal(failures, err)
	}
	s.archive(ino)
}

func TestStatusAsksEveryAgentForItsKeys(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	key := s.newKey("cold")
	s.configure(s.repo("cold", key.setting()) + never)
	s.startAgent()
	s.startAgent()
	s.replaceKey(key, nil)
	h := s.health().Repos[0]
	second := fmt.Sprintf("for agent %d on ", s.lastAgent.Load().Node.ID())
	if h.Writable || !slices.ContainsFunc(h.State.Problems, func(p string) bool { return strings.HasPrefix(p, second) && strings.Contains(p, key.path) }) {
		t.Fatal(h)
	}
}

func TestAKeyNeedsTheFeature(t *testing.T) {
	t.Parallel()
	s := newImageWithout(t, 16, format.FeatureEncryption)
	text := s.repo("cold", s.newKey("cold").setting())
	_, err := recovery.Recover(s.ctx, s.image, recovery.Options{Config: []byte(text)})
	s.wantMention(err, "scoutctl upgrade")
	s.join()
	s.wantMention(s.tryConfigure(text), "scoutctl upgrade")
}

func TestRecoveryRefusesAWrongKeyAndChangesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	key := s.newKey("cold")
	text := s.repo("cold", key.setting()) + never
	s.configure(text)
	s.startAgent()
	s.offline("f", []byte("f"))
	next := newImage(t, 16)
	for setting, o := range map[string]recovery.Options{s.newKey("other").setting(): {Partial: true}, `key_file = "/absent"`: {}, "": {Drill: true}} {
		o.Config = []byte(s.repo("cold", setting))
		o.Problem = func(err error) { t.Error(err) }
		_, err := recovery.Recover(s.ctx, next.image, o)
		s.wantMention(err, "key_file", key.id.String())
	}
	s.offline("still the owner", []byte("g"))
	if r, err := recovery.Recover(s.ctx, next.image, recovery.Options{Config: []byte(text)}); err != nil || r.Files != 2 || r.Held || len(r.Notes) > 0 {
		t.Fatal(r, err)
	}
}

// plant writes plain objects that claim other contents for a file, and that the volume is empty.
func (s *site) plant(store repo.Repo, ino format.Ino, version format.DataVersion, data []byte) {
	s.Helper()
	size := uint64(len(data))
	part := format.Part{Version: version, End: size, Runs: []format.Run{{Length: size}}}
	table := object.Table{Volume: s.Volume.ID, Entries: []object.Entry{{Ino: ino, Path: "f", Size: size, Mode: 0o100644, Mtime: time.Now(), Part: part}}}
	builder, err := object.NewBackupBuilder()
	s.must(err)
	image, err := builder.Finish(&object.Link{BackupLink: format.BackupLink{Epoch: 9, Horizon: 1}})
	s.must(err)
	for i, raw := range [][]byte{slices.Concat(data, object.NewFrameHasher().Append(nil, ino, version, 0, data), table.Encode()), image} {
		_, _, err := store.Put(s.ctx, repo.ID{0x7f, byte(i)}, bytes.NewReader(raw))
		s.must(err)
	}
}

func TestRecoveryDoesNotBelievePlantedObjects(t *testing.T) {
	t.Parallel()
	for _, hadPlain := range []bool{false, true} {
		s := newSite(t, 16)
		text := s.repo("cold", s.newKey("cold").setting()) + never
		if hadPlain {
			s.configure(s.repo("cold") + never)
			leave := s.startAgent()
			s.offline("old", []byte("old"))
			leave()
		}
		s.configure(text)
		leave := s.startAgent()
		ino := s.offline("f", []byte("genuine"))
		leave()
		s.plant(s.storeOf(text), ino, s.stat(ino).DataVersion, []byte("planted"))
		var told []string
		next, r, findings := s.recovered(recovery.Options{Config: []byte(text), Problem: func(err error) { told = append(told, err.Error()) }})
		want := []string{"is left out: it is not encrypted", "is not encrypted, so someone else may have written it"}
		if hadPlain {
			want[0] = "objects that are not encrypted (2)"
		}
		told = append(told, r.Notes...)
		s.wantMention(errors.New(strings.Join(told, "\n")), want...)
		if len(told) != 2 || len(findings) > 0 {
			t.Fatal(told, findings)
		}
		next.startAgent()
		next.expect(ino, []byte("genuine"))
	}
}

func TestAfterALostKeyWhatIsElsewhereIsSaved(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	key := s.newKey("cold")
	const rules = "[[rule]]\nmatch = \"twice\"\narchive_after = \"1d\"\n" + never + "copies = [\"cold\"]\n"
	s.configure(s.repo("warm") + s.repo("cold", key.setting()) + rules)
	s.startAgent()
	twice, once := s.offline("twice", []byte("twice")), s.offline("once", []byte("once"))
	online := s.create(format.RootIno, "online", []byte("online"))
	s.archive(online)

	found := s.contentsOf(key)
	s.must(os.Remove(key.path))
	key2 := s.newKey("cold")
	s.configure(s.repo("warm") + s.repo("cold", key2.setting(), fmt.Sprintf("lost_keys = [%q]", key.id)) + rules)
	s.wantMention(errors.New(strings.Join(s.repoStatus().Problems, "\n")), "run scoutctl repo scrub")
	s.upkeep(agentpb.ReposClient.Scrub)
	if rebuilt := s.upkeep(agentpb.ReposClient.Rebuild); rebuilt.Mended != 2 || rebuilt.Damaged != 1 {
		t.Fatal(rebuilt)
	}
	s.gc()
	s.release(online)
	remount := s.unmount("warm", "0", "1", "2")
	s.expectAll(map[format.Ino][]byte{twice: []byte("twice"), online: []byte("online")})
	remount()
	s.expectState(once, inode.StateOffline)

	// What could not be saved has been kept, in case the key turns up.
	s.must(os.WriteFile(key.path, append(found, s.contentsOf(key2)...), 0o600))
	s.configure(s.repo("warm") + s.repo("cold", key2.setting()) + rules)
	s.upkeep(agentpb.ReposClient.Rebuild)
	s.expect(once, []byte("once"))
	if state := s.repoStatus(); len(state.Problems) > 0 {
		t.Fatal(state)
	}
}
