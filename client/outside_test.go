package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/client"
	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A shelf is an outside agent's copies.
type shelf struct {
	copies  sync.Map // of []byte, by shelfKey
	fetched atomic.Int64
}

type shelfKey struct {
	ino     client.Ino
	version client.DataVersion
}

func newShelf() *shelf { return &shelf{} }

func (sh *shelf) stage(_ context.Context, r client.StageRequest, p []byte) error {
	data, found := sh.copies.Load(shelfKey{r.Ino, r.Version})
	if !found {
		return fmt.Errorf("not on this shelf: %w", syscall.ENOSPC)
	}
	sh.fetched.Add(int64(copy(p, data.([]byte)[r.Offset:][:len(p)])))
	return nil
}

func (s *site) releaseOutside(sh *shelf, a client.Attr) {
	s.Helper()
	f := must(s.OpenVersion(s.ctx, a.Ino, a.Version))
	sh.copies.Store(shelfKey{a.Ino, a.Version}, must(io.ReadAll(f)))
	s.must(errors.Join(f.Close(), s.ReleaseOutside(s.ctx, a.Ino, a.Version)))
}

func TestAnOutsideAgentStagesWhatIsRead(t *testing.T) {
	s, sh := newSite(t), newShelf()
	s.join(client.Options{Stage: sh.stage})
	want := append(append(random(1, 10*mib), make([]byte, 7*mib)...), random(2, 5000)...)
	s.write("f", want[:10*mib])
	before := s.writeAt("f", want[17*mib:], 17*mib)
	since := must(s.Changes(s.ctx, client.Query{Data: true})).Next
	s.releaseOutside(sh, before)
	if a := s.stat("f"); a.State != client.StateOffline || !a.HeldOutside || a.Version != before.Version || !a.Ctime.Equal(before.Ctime) || !a.Mtime.Equal(before.Mtime) {
		t.Fatalf("released, it has %+v", a)
	}
	s.want(s.Release(s.ctx, before.Ino, before.Version), nil)
	copying := must(s.OpenVersion(s.ctx, before.Ino, before.Version))
	s.want(failure(copying.Read(make([]byte, 1))), client.ErrOffline)

	f := must(s.Open(s.ctx, "f"))
	var readers sync.WaitGroup
	for i := range 8 {
		readers.Go(func() {
			p, at := make([]byte, 1000), 5*mib+i*100_000
			s.want(failure(f.ReadAt(p, int64(at))), nil)
			if !bytes.Equal(p, want[at:][:1000]) {
				t.Error("wrong bytes at", at)
			}
		})
	}
	readers.Wait()
	if sh.fetched.Load() != mib {
		t.Errorf("reads within one MiB fetched %d bytes", sh.fetched.Load())
	}
	s.expectState("f", client.StatePartial)
	s.want(s.Release(s.ctx, before.Ino, before.Version), client.ErrNoCopy)
	s.must(s.Stage(s.ctx, before.Ino))
	if a := s.stat("f"); a.HeldOutside || a.State != client.StateNew || a.OnlineBytes != before.OnlineBytes || sh.fetched.Load() != 10*mib+5000 {
		t.Errorf("after %d bytes were fetched, it has %+v", sh.fetched.Load(), a)
	}
	s.expect("f", want)
	if page := must(s.Changes(s.ctx, client.Query{Since: since, Data: true})); len(page.Changes) > 0 {
		t.Errorf("the index of data has %+v", page.Changes)
	}

	s.must(s.ReleaseOutside(s.ctx, before.Ino, before.Version))
	s.writeAt("f", []byte("new"), 1)
	copy(want[1:], "new")
	s.expect("f", want)
	s.must(errors.Join(f.Close(), copying.Close()))
}

func TestAFileThatChangedIsNotReleased(t *testing.T) {
	s := newSite(t)
	a := s.write("f", random(1, 9000))
	f := must(s.OpenVersion(s.ctx, a.Ino, a.Version))
	defer f.Close()
	must(f.Read(make([]byte, 100)))
	// The overwrite first commits a version of its own, which nobody can have copied.
	if now := s.writeAt("f", []byte("x"), 0); now.Version != a.Version+2 {
		t.Errorf("an overwrite took it from version %d to %d", a.Version, now.Version)
	}
	s.want(failure(f.Read(make([]byte, 100))), client.ErrChanged)
	s.want(failure(f.Seek(0, unix.SEEK_DATA)), client.ErrChanged)
	s.want(failure(s.OpenVersion(s.ctx, a.Ino, a.Version)), client.ErrChanged)
	s.want(failure(s.OpenVersion(s.ctx, a.Ino, 0)), client.ErrChanged)
	s.want(s.ReleaseOutside(s.ctx, a.Ino, a.Version), client.ErrChanged)
	s.want(s.ReleaseOutside(s.ctx, s.stat(".").Ino, 0), syscall.EISDIR)
	s.want(s.Archive(s.ctx, a.Ino), client.ErrNoAgent)
	s.expectState("f", client.StateNew)
}

func TestOpenVersionCommitsTheVersion(t *testing.T) {
	s := newSite(t)
	v := must(volume.Open(s.image, volume.Options{}))
	defer v.Close()
	a := s.write("f", []byte("seen"))
	s.must(must(s.OpenVersion(s.ctx, a.Ino, a.Version)).Close())
	if found := must(check.Run(s.ctx, v, check.Options{AssumeIdle: true})); found.Inodes != 2 {
		t.Errorf("a crash now would leave %d inodes", found.Inodes)
	}
}

func TestReadersWaitForTheAgentThatHasTheFile(t *testing.T) {
	s, sh := newSite(t), newShelf()
	observer := s.startArchive("")
	one, two := s.write("one", random(1, 100)), s.write("two", random(2, 100))
	s.releaseOutside(sh, one)
	s.releaseOutside(sh, two)
	if err := s.Stage(s.ctx, one.Ino); !errors.Is(err, client.ErrNoAgent) || !strings.Contains(err.Error(), "outside agent") {
		t.Errorf("with no outside agent, Stage gives %v", err)
	}
	var reader sync.WaitGroup
	reader.Go(func() { s.want(s.compare("one", random(1, 100)), nil) })
	testvol.Await(t, "the reader to wait", func() bool { return len(must(observer.Agents.Waiters(s.ctx))) == 1 })
	// One that leaves in the middle fails nobody.
	asked := make(chan struct{})
	leaving := s.join(client.Options{Stage: func(ctx context.Context, _ client.StageRequest, _ []byte) error {
		close(asked)
		<-ctx.Done()
		return ctx.Err()
	}})
	<-asked
	s.must(leaving.Close(s.ctx))
	right := s.join(client.Options{Stage: sh.stage})
	reader.Wait()

	s.must(right.Close(s.ctx))
	s.join(client.Options{Stage: newShelf().stage})
	if err := s.compare("two", nil); !errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), "not on this shelf") {
		t.Errorf("with only the wrong agent, a read gives %v", err)
	}
	s.expectState("two", client.StateOffline)
	s.join(client.Options{Stage: sh.stage})
	s.expect("two", random(2, 100))
}

func TestOutsideAndBuiltInAgentsShareAVolume(t *testing.T) {
	s, sh := newSite(t), newShelf()
	agent := s.startArchive("")
	ours, theirs, pinned := s.write("ours", random(1, 9000)), s.write("theirs", random(2, 3*mib)), s.write("pinned", []byte("x"))
	s.must(agent.Files.Maintenance().Tiering().SetPinned(s.ctx, format.Ino(pinned.Ino), true))
	s.want(s.ReleaseOutside(s.ctx, pinned.Ino, pinned.Version), client.ErrPinned)
	s.want(s.Release(s.ctx, ours.Ino, ours.Version), client.ErrNoCopy)
	s.must(s.Archive(s.ctx, ours.Ino))
	s.releaseOutside(sh, ours)
	s.releaseOutside(sh, theirs)

	err := s.Stage(s.ctx, theirs.Ino, ours.Ino, 1<<40)
	if batch, ok := errors.AsType[*client.BatchError](err); !ok || !errors.Is(batch.Errs[0], client.ErrNoAgent) || batch.Errs[1] != nil {
		t.Fatal(err)
	}
	s.expectState("ours", client.StateArchived)
	if err := s.Archive(s.ctx, theirs.Ino); err == nil || !strings.Contains(err.Error(), "outside agent") {
		t.Fatalf("with no outside agent, Archive gives %v", err)
	}
	outside := s.join(client.Options{Stage: sh.stage})
	s.must(s.Archive(s.ctx, theirs.Ino))
	s.must(outside.Close(s.ctx))
	s.expectState("theirs", client.StateOffline)
	s.expect("theirs", random(2, 3*mib))
}

func TestAFileHeldOutsideCanBeEmptiedOrDeleted(t *testing.T) {
	s, sh := newSite(t), newShelf()
	open := s.write("open", random(1, 9000))
	for _, a := range []client.Attr{open, s.write("emptied", random(2, 9000)), s.write("deleted", random(3, 9000))} {
		s.releaseOutside(sh, a)
	}
	s.write("emptied", []byte("new"))
	s.expect("emptied", []byte("new"))
	f := must(s.Open(s.ctx, "open"))
	s.must(errors.Join(s.Remove(s.ctx, "deleted"), s.Remove(s.ctx, "open")))
	agent := s.join(client.Options{Stage: sh.stage})
	s.must(must(agent.OpenVersion(s.ctx, open.Ino, open.Version)).Close())
	if !bytes.Equal(must(io.ReadAll(f)), random(1, 9000)) {
		t.Error("the deleted file has the wrong bytes")
	}
	s.must(f.Close())
	testvol.Await(t, "the file to go", func() bool { return errors.Is(failure(s.StatIno(s.ctx, open.Ino)), fs.ErrNotExist) })
}

func TestAFileHeldOutsideIsTruncatedWithNoAgent(t *testing.T) {
	s, sh := newSite(t), newShelf()
	data := random(1, 3*mib)
	before := s.write("f", data)
	s.releaseOutside(sh, before)
	want := append(data[:mib+100:mib+100], make([]byte, 3*mib)...)
	for _, size := range []int{mib + 100, len(want)} {
		s.must(s.SetAttr(s.ctx, "f", client.AttrChange{Size: new(int64(size))}))
	}
	if a := s.stat("f"); !a.HeldOutside || a.State != client.StateOffline || a.Version == before.Version {
		t.Fatalf("truncated, it has %+v", a)
	}
	s.join(client.Options{Stage: sh.stage})
	for range 2 {
		s.expect("f", want)
		// The agent must not be told that it may drop its copy, and can release the file again by it.
		held := must(s.OpenVersion(s.ctx, before.Ino, before.Version))
		s.want(failure(held.Read(make([]byte, 1))), client.ErrOffline)
		s.must(errors.Join(held.Close(), s.ReleaseOutside(s.ctx, before.Ino, before.Version)))
		s.expectState("f", client.StateOffline)
	}
	if got := sh.fetched.Load(); got != 2*(mib+100) {
		t.Errorf("%d bytes were fetched", got)
	}
	s.writeAt("f", []byte("x"), 0)
	s.want(failure(s.OpenVersion(s.ctx, before.Ino, before.Version)), client.ErrChanged)
	s.want(s.ReleaseOutside(s.ctx, before.Ino, before.Version), client.ErrChanged)
}

// A history is a file, and the bytes that it should have.
type history struct {
	*site
	shelf *shelf
	agent *member.Member
	rng   *rand.Rand
	name  string
	bytes []byte
	// base is the version that was truncated while offline, until the file is written or has a new copy.
	base client.DataVersion
}

func (h *history) resize(size int) {
	h.bytes = append(h.bytes[:min(size, len(h.bytes))], make([]byte, max(0, size-len(h.bytes)))...)
}

// vouch releases the file as the strictest agent would, which drops all other copies at once.
func (h *history) vouch(a client.Attr) {
	h.shelf.copies.Range(func(key, _ any) bool {
		if k := key.(shelfKey); k.ino == a.Ino && k.version == h.base {
			h.must(must(h.OpenVersion(h.ctx, k.ino, k.version)).Close())
		} else if k.ino == a.Ino && k.version != a.Version {
			h.want(failure(h.OpenVersion(h.ctx, k.ino, k.version)), client.ErrChanged)
			h.shelf.copies.Delete(k)
		}
		return true
	})
	if _, has := h.shelf.copies.Load(shelfKey{a.Ino, a.Version}); has {
		h.must(h.ReleaseOutside(h.ctx, a.Ino, a.Version))
	} else if a.OfflineBytes == 0 {
		h.releaseOutside(h.shelf, a)
		h.base = 0
	}
}

func (h *history) step() {
	const span = 3 * mib
	a, at := h.stat(h.name), h.rng.IntN(span)
	switch h.rng.IntN(12) {
	case 0, 1:
		p := random(byte(at), 1+h.rng.IntN(20_000))
		h.writeAt(h.name, p, int64(at))
		h.resize(max(len(h.bytes), at+len(p)))
		copy(h.bytes[at:], p)
		h.base = 0
	case 2:
		size := []int{0, len(h.bytes), at, at}[h.rng.IntN(4)]
		h.must(h.SetAttr(h.ctx, h.name, client.AttrChange{Size: new(int64(size))}))
		if size == 0 {
			h.base = 0
		} else if size != len(h.bytes) && a.OfflineBytes > 0 && h.base == 0 {
			h.base = a.Version
		}
		h.resize(size)
	case 3:
		h.must(h.agent.Files.Maintenance().Allocate(h.ctx, format.Ino(a.Ino), vfs.Allocation{Offset: uint64(at), Length: 9000, Zero: true, KeepSize: true, NoBlocks: at%2 == 0}))
		clear(h.bytes[min(at, len(h.bytes)):min(at+9000, len(h.bytes))])
		h.base = 0
	case 4:
		h.must(h.Archive(h.ctx, a.Ino))
		h.base = 0
	case 5:
		if err := h.Release(h.ctx, a.Ino, a.Version); !errors.Is(err, client.ErrNoCopy) {
			h.must(err)
		}
	case 6, 7:
		f := must(h.Open(h.ctx, h.name))
		defer f.Close()
		at = min(at, len(h.bytes))
		got := must(io.ReadAll(io.NewSectionReader(f, int64(at), mib/2)))
		if !bytes.Equal(got, h.bytes[at:min(at+mib/2, len(h.bytes))]) {
			h.Fatalf("%s has the wrong bytes at %d; it had %+v", h.name, at, a)
		}
	default:
		h.vouch(a)
	}
}

func TestNoHistoryLosesWhatIsHeldOutside(t *testing.T) {
	s, sh := newSite(t), newShelf()
	agent := s.startArchive("")
	s.join(client.Options{Stage: sh.stage})
	for seed := range testvol.Scale(4) {
		h := &history{site: s, shelf: sh, agent: agent, rng: rand.New(rand.NewPCG(uint64(seed), 2)), name: fmt.Sprint("seed", seed)}
		h.bytes = random(byte(seed), 2*mib+100)
		s.write(h.name, h.bytes)
		for range 40 {
			h.step()
		}
		s.expect(h.name, h.bytes)
	}
	if sh.fetched.Load() == 0 {
		t.Error("the outside agent was never asked")
	}
}
