package s3_test

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"testing"
	"testing/iotest"
	"time"

	"github.com/johannesboyne/gofakes3"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/repotest"
	"github.com/scout-archive/scout/archive/internal/repo/s3"
	"github.com/scout-archive/scout/internal/config"
)

var owner = repo.Identity{Archive: [16]byte{1}, Volume: [16]byte{2}, Epoch: 1}

func TestSuiteWithInjectedErrors(t *testing.T) {
	repotest.Run(t, func(t *testing.T) config.Repo { return newServer(t, true).cfg })
}

var driver s3.Driver

func open(t *testing.T) (*server, *s3.Repo) {
	s := newServer(t, false)
	must(t, driver.Init(t.Context(), s.cfg, nil, owner))
	r, err := s3.Open(t.Context(), s.cfg, owner)
	must(t, err)
	r.ShortenLimits(time.Minute)
	return s, r
}

func list(t *testing.T, r repo.Repo, want int) (entries []repo.Entry) {
	t.Helper()
	for e, err := range r.List(t.Context()) {
		must(t, err)
		entries = append(entries, e)
	}
	if len(entries) != want {
		t.Fatalf("listed %+v; want %d entries", entries, want)
	}
	return entries
}

func wantLost(t *testing.T, err, cause error) {
	t.Helper()
	if lost, ok := errors.AsType[*repo.LostError](err); !ok || !errors.Is(lost.Faults[0].Err, cause) {
		t.Fatalf("got %v; want a loss through %v", err, cause)
	}
}

func TestPagedListing(t *testing.T) {
	_, r := open(t)
	for n := range 8 {
		list(t, r, n)
		_, _, err := r.Put(t.Context(), repo.NewID(), bytes.NewReader(nil))
		must(t, err)
	}
}

func TestDamage(t *testing.T) {
	for name, tc := range map[string]struct {
		damage func([]byte) []byte
		kind   repo.Kind
	}{
		"flipped":   {func(b []byte) []byte { b[600_000] ^= 1; return b }, repo.Object},
		"moved":     {func(b []byte) []byte { copy(b, b[512<<10:1<<20]); return b }, repo.Object},
		"truncated": {func(b []byte) []byte { return b[:700_000] }, repo.Unidentified},
		"emptied":   {func([]byte) []byte { return nil }, repo.Unidentified},
	} {
		t.Run(name, func(t *testing.T) {
			s, r := open(t)
			id, data := repo.NewID(), bytes.Repeat([]byte("archive"), 200_000)
			at, _, err := r.Put(t.Context(), id, bytes.NewReader(data))
			must(t, err)
			s.alter(t, tc.damage)
			var got bytes.Buffer
			_, err = r.Read(t.Context(), id, at, 0, repo.ToEnd, &got)
			wantLost(t, err, repo.ErrCorrupt)
			if !bytes.HasPrefix(data, got.Bytes()) {
				t.Fatal("wrong bytes were returned")
			}
			_, err = r.Verify(t.Context(), id, at, io.Discard)
			wantLost(t, err, repo.ErrCorrupt)
			e := list(t, r, 1)[0]
			if e.Kind != tc.kind {
				t.Fatalf("listed as %+v", e)
			}
			must(t, r.Delete(t.Context(), e.ID, e.Placement))
			list(t, r, 0)
		})
	}
}

func TestAProbeShowsThatAnObjectWasOverwritten(t *testing.T) {
	s, r := open(t)
	o := put(t, r, 1000)
	read, err := r.Verify(t.Context(), o.id, o.at, io.Discard)
	must(t, err)
	probed, err := r.Probe(t.Context(), o.id, o.at)
	if err != nil || read.Modified.IsZero() || !probed.Modified.Equal(read.Modified) {
		t.Fatalf("read as of %v, and probed as of %v: %v", read.Modified, probed.Modified, err)
	}
	s.alter(t, func(b []byte) []byte { b[0] ^= 1; return b })
	probed, err = r.Probe(t.Context(), o.id, o.at)
	if err != nil || !probed.Modified.After(read.Modified) {
		t.Fatalf("read as of %v, overwritten, and probed as of %v: %v", read.Modified, probed.Modified, err)
	}
}

// alter rewrites the first object in the bucket, which sorts before the mark.
func (s *server) alter(t *testing.T, change func([]byte) []byte) {
	keys, err := s.store.ListBucket("scout", nil, gofakes3.ListBucketPage{})
	must(t, err)
	o, err := s.store.GetObject("scout", keys.Contents[0].Key, nil)
	must(t, err)
	raw, err := io.ReadAll(o.Contents)
	must(t, err)
	raw = change(raw)
	o.Metadata["Last-Modified"] = time.Now().Add(time.Minute).UTC().Format(http.TimeFormat)
	_, err = s.store.PutObject("scout", o.Name, o.Metadata, bytes.NewReader(raw), int64(len(raw)), nil)
	must(t, err)
}

func TestInterruptedUploadIsALeftover(t *testing.T) {
	s, r := open(t)
	s.noDeletes.Store(true)
	src := io.MultiReader(bytes.NewReader(make([]byte, 9<<20)), iotest.ErrReader(io.ErrClosedPipe))
	if _, _, err := r.Put(t.Context(), repo.NewID(), src); !errors.Is(err, io.ErrClosedPipe) {
		t.Fatal(err)
	}
	s.noDeletes.Store(false)
	e := list(t, r, 1)[0]
	if e.Kind != repo.Leftover || e.ModTime.IsZero() {
		t.Fatalf("listed as %+v", e)
	}
	must(t, r.Delete(t.Context(), e.ID, e.Placement))
	list(t, r, 0)
}

func TestServerThatRefusesOrHangs(t *testing.T) {
	s, r := open(t)
	id := repo.NewID()
	at, _, err := r.Put(t.Context(), id, bytes.NewReader([]byte("x")))
	must(t, err)
	s.denied.Store(true)
	s.requests.Store(0)
	_, err = r.Read(t.Context(), id, at, 0, 1, io.Discard)
	wantLost(t, err, repo.ErrUnavailable)
	if s.requests.Load() != 1 {
		t.Fatalf("a refusal was tried %d times", s.requests.Load())
	}
	s.hung.Store(true)
	r.ShortenLimits(20 * time.Millisecond)
	_, err = r.Read(t.Context(), id, at, 0, 1, io.Discard)
	wantLost(t, err, repo.ErrTimeout)
}

func TestAWriteThatStallsEnds(t *testing.T) {
	s, r := open(t)
	usual, err := s3.Open(t.Context(), s.cfg, owner)
	must(t, err)
	if usual.LongestStall() > 45*time.Second {
		t.Errorf("a stalled write can last %v", usual.LongestStall())
	}
	s.hungPuts.Store(true)
	r.ShortenWrites(500 * time.Millisecond)
	for _, size := range []int{1, 9 << 20} {
		if _, _, err := r.Put(t.Context(), repo.NewID(), bytes.NewReader(make([]byte, size))); !errors.Is(err, repo.ErrTimeout) {
			t.Errorf("a Put of %d bytes gave %v", size, err)
		}
	}
}

func TestAServerThatCannotListUploads(t *testing.T) {
	s, r := open(t)
	s.noUploadList.Store(true)
	_, _, err := r.Put(t.Context(), repo.NewID(), bytes.NewReader([]byte("x")))
	must(t, err)
	list(t, r, 1)
}

func TestLostMark(t *testing.T) {
	s, r := open(t)
	ctx := t.Context()
	_, _, err := r.Put(ctx, repo.NewID(), bytes.NewReader(nil))
	must(t, err)
	_, err = s.store.DeleteObject("scout", "a/b/scout-mark")
	must(t, err)
	must(t, driver.Init(ctx, s.cfg, &s.cfg, owner))
	moved := s.cfg
	moved.S3.Prefix = "elsewhere"
	if driver.Init(ctx, s.cfg, nil, owner) == nil || driver.Init(ctx, moved, &s.cfg, owner) == nil {
		t.Fatal("marked a place that holds objects, or stranded them")
	}
	if _, _, err := r.Put(ctx, repo.NewID(), bytes.NewReader(nil)); !errors.Is(err, repo.ErrUnmarked) {
		t.Fatal(err)
	}
	must(t, driver.Adopt(ctx, s.cfg, owner, "0", nil))
	list(t, r, 1)
}
