package repotest

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
)

type fixture struct {
	*testing.T
	cfg  config.Repo
	self repo.Identity
	repo repo.Repo
}

type object struct {
	id   repo.ID
	at   repo.Placement
	data []byte
}

// atEnd is an empty reader that runs a function when it is read.
type atEnd func()

func (f atEnd) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

func contents(id repo.ID, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte(append(id[:], id[:]...))).Read(data) // it cannot fail
	return data
}

func (f *fixture) want(got, want error) {
	f.Helper()
	if !errors.Is(got, want) {
		f.Fatalf("got error %v; want %v", got, want)
	}
}

func (f *fixture) open(self repo.Identity) repo.Repo {
	f.Helper()
	r, err := backend.Open(f.cfg, self)
	f.want(err, nil)
	return r
}

func (f *fixture) put(size int) object {
	f.Helper()
	o := object{id: repo.NewID()}
	o.data = contents(o.id, size)
	var err error
	o.at, _, err = f.repo.Put(f.Context(), o.id, bytes.NewBuffer(o.data))
	f.want(err, nil)
	if len(o.at) > repo.MaxPlacement {
		f.Fatalf("a placement of %d bytes", len(o.at))
	}
	return o
}

func (f *fixture) check(r repo.Repo, o object) {
	f.Helper()
	var got bytes.Buffer
	report, err := r.Read(f.Context(), o.id, o.at, 0, repo.ToEnd, &got)
	if err != nil || report.Degraded() || !bytes.Equal(got.Bytes(), o.data) {
		f.Errorf("reading %d bytes: got %d, %+v, %v", len(o.data), got.Len(), report, err)
	}
}

// wantListed checks that a reader with only the archive id finds these objects
// and nothing else.
func (f *fixture) wantListed(objects ...object) []repo.Entry {
	f.Helper()
	var entries []repo.Entry
	for e, err := range f.open(repo.Identity{Archive: f.self.Archive, ReadOnly: true}).List(f.Context()) {
		f.want(err, nil)
		entries = append(entries, e)
	}
	for _, o := range objects {
		if !slices.ContainsFunc(entries, func(e repo.Entry) bool {
			return e.Kind == repo.Object && !e.Incomplete && e.ID == o.id && bytes.Equal(e.Placement, o.at) && e.Size == int64(len(o.data))
		}) {
			f.Fatalf("%s is not listed", o.id)
		}
	}
	if len(entries) != len(objects) {
		f.Fatalf("listed %d entries; want %d", len(entries), len(objects))
	}
	return entries
}
