package s3_test

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/scout-archive/scout/internal/config"
)

// server is gofakes3 on loopback, behind a layer that injects errors.
type server struct {
	cfg   config.Repo
	store *s3mem.Backend
	fake  http.Handler

	hung, hungPuts, denied, noDeletes, noUploadList atomic.Bool
	requests                                        atomic.Int32

	quirk atomic.Pointer[quirk]

	mu    sync.Mutex // guards the rest
	flaky bool
	seen  map[string]int
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newServer(t *testing.T, flaky bool, options ...s3mem.Option) *server {
	s := &server{store: s3mem.New(options...), flaky: flaky, seen: map[string]int{}}
	must(t, s.store.CreateBucket("scout"))
	s.fake = gofakes3.New(s.store).Server()
	listener := httptest.NewServer(s)
	t.Cleanup(listener.Close)

	keys := filepath.Join(t.TempDir(), "keys")
	must(t, os.WriteFile(keys, []byte("[default]\r\naws_access_key_id = test\r\naws_secret_access_key = test\r\n"), 0o600))
	c, err := config.Parse(fmt.Appendf(nil, "[repo.offsite]\ntype='s3'\nendpoint=%q\nbucket='scout'\nprefix='a/b'\nregion='local'\ncredentials_file=%q", listener.URL, keys))
	must(t, err)
	s.cfg = c.Repos[0]
	return s
}

// fails picks the first of each distinct request, so that every kind meets an
// error and none runs out of tries.
func (s *server) fails(r *http.Request) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	kind := r.Method + r.URL.String()
	s.seen[kind]++
	return s.flaky && s.seen[kind] == 1
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.requests.Add(1)
	quirk := s.quirk.Load()
	switch {
	case quirk != nil && (*quirk)(w, r):
	case s.hung.Load(), s.hungPuts.Load() && r.Method == http.MethodPut:
		_, _ = io.Copy(io.Discard, r.Body) // only then does a closed connection end the context
		<-r.Context().Done()
	case s.denied.Load(), s.noDeletes.Load() && r.Method == http.MethodDelete:
		w.WriteHeader(http.StatusForbidden)
	case s.noUploadList.Load() && r.Method == http.MethodGet && r.URL.Query().Has("uploads"):
		w.WriteHeader(http.StatusNotImplemented)
	case !s.fails(r):
		s.fake.ServeHTTP(w, r)
	case r.Method == http.MethodGet || r.URL.Query().Has("uploadId") || filepath.Base(r.URL.Path) == "scout-mark":
		s.loseAnswer(w, r)
	default:
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(http.StatusServiceUnavailable)
	}
}

// loseAnswer carries out a request, and drops the connection during the answer.
func (s *server) loseAnswer(w http.ResponseWriter, r *http.Request) {
	answer := httptest.NewRecorder()
	s.fake.ServeHTTP(answer, r)
	if r.Method == http.MethodGet && answer.Code < http.StatusMultipleChoices {
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = w.Write(answer.Body.Next(answer.Body.Len() / 2))
		_ = http.NewResponseController(w).Flush()
	}
	panic(http.ErrAbortHandler)
}
