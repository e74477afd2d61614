package agent

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/ingest"
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/config/coolness"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A repoObserver counts the checks that agents make of objects, and can garble what they write.
type repoObserver struct {
	probes, verifies, repairs atomic.Int64
	garble                    atomic.Bool
}

type observedRepo struct {
	repo.Repo
	*repoObserver
}

// observeRepos comes before any agent starts.
func (s *site) observeRepos() *repoObserver {
	w, open := &repoObserver{}, s.tuning.open
	s.tuning.open = func(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
		r, err := open(cfg, self)
		if err != nil {
			return nil, err
		}
		return observedRepo{r, w}, nil
	}
	return w
}

func (r observedRepo) Probe(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	r.probes.Add(1)
	return r.Repo.Probe(ctx, id, at)
}

func (r observedRepo) Verify(ctx context.Context, id repo.ID, at repo.Placement, dst io.Writer) (repo.Report, error) {
	if _, namespace := dst.(*bytes.Buffer); !namespace {
		r.verifies.Add(1)
	}
	return r.Repo.Verify(ctx, id, at, dst)
}

func (r observedRepo) Repair(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	r.repairs.Add(1)
	return r.Repo.Repair(ctx, id, at)
}

// Put garbles file data before the repo takes its own checksums, as bad memory would.
func (r observedRepo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	if _, namespace := src.(*bytes.Reader); !namespace && r.garble.Load() {
		first := make([]byte, 1)
		if _, err := io.ReadFull(src, first); err != nil {
			return nil, repo.Report{}, err
		}
		src = io.MultiReader(bytes.NewReader([]byte{^first[0]}), src)
	}
	return r.Repo.Put(ctx, id, src)
}

// wide returns the section for a 2+2 repo, which works on through one failed disk.
func (s *site) wide(name string, keys ...string) string {
	return strings.Replace(s.repo(name, keys...), "parity = 1", "parity = 2", 1)
}

// unmount takes components away until remount is called.
func (s *site) unmount(name string, blocks ...string) (remount func()) {
	s.Helper()
	move := func(from, to string) {
		for _, b := range blocks {
			s.must(os.Rename(filepath.Join(s.dir, name, b+from), filepath.Join(s.dir, name, b+to)))
		}
	}
	move("", ".away")
	return func() { move(".away", "") }
}

func (s *site) expectKept(ino format.Ino, why string) {
	s.Helper()
	err := releaseFile(s.ctx, s.Member, ino, s.stat(ino).DataVersion)
	if !errors.Is(err, copies.ErrNoCopy) || !strings.Contains(err.Error(), why) || s.stat(ino).OfflineBytes > 0 {
		s.Fatalf("releasing gives %v, want %q", err, why)
	}
}

func (s *site) object(ino format.Ino) format.Object {
	s.Helper()
	obj, err := s.Catalog.Objects.Get(s.ctx, s.parts(ino)[0].Object)
	s.must(err)
	return obj
}

func TestReleaseAsksTheRepoEachTimeAndOnceForAPack(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	w := s.observeRepos()
	s.configure(s.wide("cold") + never)
	leave := s.startAgent()
	inos := s.createMany(40, 3000)
	s.archive(inos...)
	var files []format.Label
	for _, ino := range inos[2:] {
		files = append(files, format.Label{Ino: ino, Version: s.stat(ino).DataVersion})
	}
	refusalOf := func(_ int, refusal error) error { return refusal }
	s.must(Release(s.ctx, s.Member, files, true, refusalOf))
	if s.stat(inos[2]).OfflineBytes > 0 || !s.object(inos[2]).Checked.IsZero() {
		t.Fatal("a dry run has changed something")
	}
	w.probes.Store(0)
	w.verifies.Store(0)
	began := time.Now()
	s.must(Release(s.ctx, s.Member, files, false, refusalOf))
	// A probe is repeated only once it is some seconds old.
	if probes := w.probes.Load(); probes < 1 || probes > 1+int64(time.Since(began)/time.Second) || w.verifies.Load() != 1 {
		t.Fatalf("one pack was probed %d times, and read %d times", probes, w.verifies.Load())
	}
	s.release(inos[1])
	if w.verifies.Load() != 1 {
		t.Fatal("it was read back again")
	}

	// Neither the record of that, nor the probe of a moment ago, serves the next request.
	remount := s.unmount("cold", "0", "1", "2")
	s.expectKept(inos[0], "too few good pieces")
	leave()
	s.expectKept(inos[0], "too few good pieces")
	remount()
	remount = s.unmount("cold", "0", "1")
	s.expectKept(inos[0], "min_parity")
	remount()
	s.unmount("cold", "0")
	s.release(inos[0])
}

func TestReleaseReadsAgainWhatHasBeenWrittenToSince(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, 100*kib)
	ino := s.offline("f", data)
	s.expect(ino, data)
	pieces, err := filepath.Glob(filepath.Join(s.dir, "cold", "[01]", s.object(ino).ID.String()+"*"))
	s.must(err)
	for _, name := range pieces {
		f, err := os.OpenFile(name, os.O_WRONLY, 0)
		s.must(err)
		_, err = f.WriteAt([]byte("rot"), 10)
		s.must(errors.Join(err, f.Close()))
	}
	s.expectKept(ino, "copy is lost")
}

func TestRotThatAReadMeetsInADegradedObjectIsNotForgotten(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.wide("cold") + never + upkeepOf())
	s.startAgent()
	s.unmount("cold", "0")
	data := random(1, 3*mib)
	ino := s.offline("f", data)

	// The pieces lie in the blocks in turn, and the first two have the data that a read asks for.
	absent := int(s.object(ino).Bad[0])
	block := max(1, (4-absent)%4)
	pieces, err := filepath.Glob(filepath.Join(s.dir, "cold", strconv.Itoa(block), s.object(ino).ID.String()+"*"))
	s.must(err)
	before, err := os.Stat(pieces[0])
	s.must(err)
	f, err := os.OpenFile(pieces[0], os.O_WRONLY, 0)
	s.must(err)
	_, err = f.WriteAt([]byte("rot"), 10)
	s.must(errors.Join(err, f.Close(), os.Chtimes(pieces[0], time.Time{}, before.ModTime())))

	s.expect(ino, data)
	s.await("both pieces are recorded as bad", func() bool { return len(s.object(ino).Bad) == 2 })
	s.expectKept(ino, "0 parity left")
}

func TestDataThatWasWrittenWronglyIsFoundAndCopiedAgain(t *testing.T) {
	t.Parallel()
	for _, finder := range []string{"release", "scrub"} {
		t.Run(finder, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, 16)
			w := s.observeRepos()
			s.configure(s.repo("cold") + never)
			s.startAgent()
			data := random(1, 200*kib)
			ino := s.create(format.RootIno, "f", data)
			w.garble.Store(true)
			s.archive(ino)
			if finder == "release" {
				s.expectKept(ino, "copy is lost")
			} else if got := s.upkeep(agentpb.ReposClient.Scrub); got.Damaged != 1 {
				t.Fatalf("%+v", got)
			}
			// A replacement that is garbled too takes nothing over.
			bad := s.object(ino)
			if got := s.upkeep(agentpb.ReposClient.Rebuild); got.Damaged != 1 || !bad.Lost || s.object(ino).ID != bad.ID {
				t.Fatalf("%+v", got)
			}
			w.garble.Store(false)
			if got := s.upkeep(agentpb.ReposClient.Rebuild); got.Mended != 1 {
				t.Fatalf("%+v", got)
			}
			s.release(ino)
			s.expect(ino, data)
		})
	}
}

func TestOneConfirmedCopyIsEnough(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("a") + s.repo("b") + never)
	s.startAgent()
	inos := s.createMany(2, 10)
	s.archive(inos...)
	s.unmount("a", "0", "1", "2")
	s.release(inos[0])
	s.unmount("b", "0", "1")
	s.expectKept(inos[1], "too few good pieces")
}

// lowMarks has the agent release from 4 MiB of 16 down to 2.5.
const lowMarks = "[space]\nrelease_at = \"25%\"\nrelease_to = \"16%\"\n"

func TestTheAgentReleasesWholeCopiesFirst(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.wide("cold") + never)
	s.startAgent()
	remount := s.unmount("cold", "3")
	degraded := []format.Ino{s.create(format.RootIno, "a", random(1, mib)), s.create(format.RootIno, "b", random(2, mib))}
	s.archive(degraded...)
	remount()
	whole := s.createMany(3, mib)
	s.archive(whole...)
	s.configure(s.wide("cold") + never + lowMarks)
	for _, ino := range whole {
		s.await("a file with a whole copy is released", func() bool { return s.stat(ino).OnlineBytes == 0 })
	}
	for _, ino := range degraded {
		s.expectState(ino, inode.StateArchived) // though they are the coolest
	}
}

func TestWithADiskDownFilesThatHaveBeenReadAreReleasedToo(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.wide("cold") + never)
	s.startAgent()
	s.unmount("cold", "3")
	inos := s.createMany(6, mib)
	for _, ino := range inos {
		s.archive(ino)
	}
	// The first file keeps the head of the index, and the arrivals of the others stay behind it.
	var read coolness.History
	read.Add(time.Now(), time.Millisecond)
	opened, err := s.Catalog.Residency.Residents(s.ctx, inos[1:])
	s.must(err)
	for i := range opened {
		s.must(s.Catalog.Residency.SetHeat(s.ctx, &opened[i], format.Heat{History: read}))
	}
	s.configure(s.wide("cold") + never + lowMarks)
	s.await("the device is down to release_to", func() bool { return s.usedPercent() <= 16 })
}

func TestAnOutageKeepsFilesOnlineAndInTheirOrder(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	var inos []format.Ino
	for _, name := range []string{"a", "b", "c", "d", "e"} {
		inos = append(inos, s.create(format.RootIno, name, random(1, mib)))
		s.archive(inos[len(inos)-1])
	}
	remount := s.unmount("cold", "0", "1")
	outage := time.Now()
	s.fillUp("ballast")
	residents, err := s.Catalog.Residency.Residents(s.ctx, inos)
	s.must(err)
	for _, f := range residents {
		if f.Bytes != mib || f.Heat.Rank.At.After(outage) {
			t.Fatalf("in the outage, a file has become %+v", f)
		}
	}
	remount()
	s.create(format.RootIno, "more", random(1, mib))
	s.expectState(inos[0], inode.StateOffline)
}

func TestWithNoParityLeftOnlyReadersGetRoom(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	large := s.offline("large", random(1, 9*mib))
	kept := s.create(format.RootIno, "kept", random(2, mib))
	s.archive(kept)
	s.unmount("cold", "1")
	s.fillUp("ballast")
	s.expectState(kept, inode.StateArchived)
	s.expect(large, random(1, 9*mib))
	s.expect(kept, random(2, mib))
	if _, err := s.Write(s.ctx, s.create(format.RootIno, "more", nil), make([]byte, mib), 0, fs.WriteOptions{}); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal("a writer got room:", err)
	}
}

func TestAnOfflineCopyIsReadBackBeforeItCounts(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	w := s.observeRepos()
	s.configure(s.repo("cold") + never)
	p, err := policy.NewSource(s.Member, s.tuning.open).Current(s.ctx)
	s.must(err)
	w.garble.Store(true)
	out, err := ingest.Begin(s.ctx, s.Catalog, s.Volume.ID, p, []string{"cold"})
	s.must(err)
	defer out.Close()
	out.Open(object.Entry{Ino: 99, Size: 5}, 0, "")
	s.must(out.Write([]byte("bytes"), 0))
	out.End(5)
	if err := out.Store(); err == nil || !strings.Contains(err.Error(), "wrong checksum") {
		t.Fatal(err)
	}
}
