package encryption

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/keyfile"
	"github.com/scout-archive/scout/internal/volume/format"
)

var testArchive = [16]byte{1}

// A memoryStore has no checksums, so whatever a test changes in it reaches the layer.
type memoryStore struct {
	repo.Repo
	objects map[repo.ID][]byte
	// cell is the length of its writes.
	cell int

	mu                  sync.Mutex
	requests, bytesRead int64
	// failure, if set, is the outcome of a read that reaches failAt.
	failure error
	failAt  int64
}

func (s *memoryStore) Put(_ context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	raw, err := io.ReadAll(src)
	s.objects[id] = raw
	return repo.Placement("M"), repo.Report{}, err
}

func (s *memoryStore) Read(_ context.Context, id repo.ID, at repo.Placement, offset, length int64, dst io.Writer) (repo.Report, error) {
	end, err := repo.CheckRange(id, int64(len(s.objects[id])), offset, length)
	if err != nil || string(at) != "M" {
		return repo.Report{}, errors.Join(err, repo.ErrPlacement)
	}
	s.mu.Lock()
	s.requests++
	s.bytesRead += end - offset
	s.mu.Unlock()
	if s.failure != nil && offset <= s.failAt && s.failAt < end {
		end, err = s.failAt, s.failure
	}
	// A driver uses its buffer again.
	buf := make([]byte, min(int64(s.cell), end-offset))
	for cell := range slices.Chunk(s.objects[id][offset:end], s.cell) {
		if _, err := dst.Write(buf[:copy(buf, cell)]); err != nil {
			return repo.Report{}, err
		}
		clear(buf)
	}
	return repo.Report{}, err
}

func (s *memoryStore) Verify(ctx context.Context, id repo.ID, at repo.Placement, dst io.Writer) (repo.Report, error) {
	return s.Read(ctx, id, at, 0, repo.ToEnd, dst)
}

func (s *memoryStore) Probe(context.Context, repo.ID, repo.Placement) (repo.Report, error) {
	return repo.Report{}, nil
}

type memoryCatalog struct{ record format.RepoKeys }

func (c *memoryCatalog) RepoKeys(context.Context, string) (format.RepoKeys, error) {
	record := c.record
	record.Keys = slices.Clone(record.Keys)
	return record, nil
}

func (c *memoryCatalog) EditRepoKeys(_ context.Context, _ string, change func(*format.RepoKeys)) error {
	change(&c.record)
	return nil
}

// A fixture is one host's view of a repo.
type fixture struct {
	testing.TB
	*Repo
	store   *memoryStore
	catalog *memoryCatalog
	file    string
	key     format.KeyID
}

func newFixture(t testing.TB) *fixture {
	f := &fixture{TB: t, store: &memoryStore{objects: map[repo.ID][]byte{}, cell: 512<<10 - 32}, catalog: &memoryCatalog{}}
	f = f.onHost(filepath.Join(t.TempDir(), "key"))
	var err error
	f.key, err = keyfile.Create(f.file)
	f.must(err)
	return f
}

// onHost returns the view of a host with another key file.
func (f *fixture) onHost(file string, lost ...string) *fixture {
	other := *f
	other.file = file
	other.Repo = Wrap(f.store, NewKeys(config.Repo{Name: "cold", KeyFile: file, LostKeys: lost}, f.catalog), testArchive)
	return &other
}

// withCopy returns the view of a host that has copied the key file.
func (f *fixture) withCopy() *fixture {
	text, err := os.ReadFile(f.file)
	f.must(err)
	other := f.onHost(filepath.Join(f.TempDir(), "copy"))
	f.must(os.WriteFile(other.file, text, 0o600))
	return other
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

type stored struct {
	id   repo.ID
	at   repo.Placement
	data []byte
}

func (f *fixture) put(size int) stored {
	f.Helper()
	o := stored{id: repo.NewID(), data: make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(o.data)
	var err error
	o.at, _, err = f.Put(f.Context(), o.id, bytes.NewReader(o.data))
	f.must(err)
	f.catalog.record.Count(&format.Object{Placement: o.at}, 1)
	return o
}

// read fails the test unless what arrives is a correct prefix, and with no error, all.
func (f *fixture) read(o stored, offset, length int64) error {
	f.Helper()
	var got bytes.Buffer
	_, err := f.Read(f.Context(), o.id, o.at, offset, length, &got)
	f.wantPrefix(got.Bytes(), o.data[offset:offset+length], err)
	return err
}

func (f *fixture) verify(o stored) error {
	f.Helper()
	var got bytes.Buffer
	_, err := f.Verify(f.Context(), o.id, o.at, &got)
	f.wantPrefix(got.Bytes(), o.data, err)
	return err
}

func (f *fixture) wantPrefix(got, want []byte, err error) {
	f.Helper()
	if !bytes.HasPrefix(want, got) || err == nil && len(got) != len(want) {
		f.Fatalf("wrong bytes: %d of %d, with the error %v", len(got), len(want), err)
	}
}

// wantLost requires a final loss from a read and from a verification.
func (f *fixture) wantLost(o stored, why string) {
	f.Helper()
	for _, err := range []error{f.read(o, 0, int64(len(o.data))), f.verify(o)} {
		if !repo.IsFinal(err) || IsKeyError(err) {
			f.Fatalf("%s: %v", why, err)
		}
	}
}
