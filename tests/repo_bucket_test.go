package tests

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// A bucket is gofakes3 on loopback, behind a layer that fails and holds requests.
type bucket struct {
	// section configures it as the repo "offsite".
	section string
	store   *s3mem.Backend
	fake    http.Handler

	// meddle may answer a request itself, and says whether it has.
	meddle atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]
}

func (s *repoSite) newBucket() *bucket {
	b := &bucket{store: s3mem.New()}
	s.must(b.store.CreateBucket("scout"))
	b.fake = gofakes3.New(b.store).Server()
	server := httptest.NewServer(b)
	s.t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	s.must(os.WriteFile(s.path("keys"), []byte("[default]\naws_access_key_id = test\naws_secret_access_key = test\n"), 0o600))
	b.section = fmt.Sprintf("[repo.offsite]\ntype = \"s3\"\nendpoint = %q\nbucket = \"scout\"\nregion = \"local\"\ncredentials_file = %q\npack_below = \"1M\"\n",
		server.URL, s.path("keys"))
	return b
}

func (b *bucket) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if meddle := b.meddle.Load(); meddle == nil || !(*meddle)(w, r) {
		b.fake.ServeHTTP(w, r)
	}
}

func (b *bucket) set(meddle func(http.ResponseWriter, *http.Request) bool) { b.meddle.Store(&meddle) }

func (b *bucket) behave() { b.meddle.Store(nil) }

func (b *bucket) refuse() {
	b.set(func(w http.ResponseWriter, _ *http.Request) bool {
		w.WriteHeader(http.StatusForbidden)
		return true
	})
}

// fail answers the requests that match with an S3 error.
func (b *bucket) fail(status int, code string, match func(*http.Request) bool) {
	b.set(func(w http.ResponseWriter, r *http.Request) bool {
		if !match(r) {
			return false
		}
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(status)
		fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
		return true
	})
}

// throttle answers every request with 503 SlowDown.
func (b *bucket) throttle() {
	b.fail(http.StatusServiceUnavailable, "SlowDown", func(*http.Request) bool { return true })
}

// flake fails a third of the requests, but none twice running. It returns their count.
func (b *bucket) flake() *atomic.Int64 {
	var failures atomic.Int64
	var mu sync.Mutex
	seeds, failed := rand.New(rand.NewPCG(3, 0)), map[string]bool{}
	b.set(func(w http.ResponseWriter, r *http.Request) bool {
		mu.Lock()
		kind := r.Method + r.URL.String() + r.Header.Get("Range")
		fails := !failed[kind] && seeds.IntN(3) == 0
		failed[kind] = fails
		mu.Unlock()
		if !fails {
			return false
		}
		if failures.Add(1)%2 == 0 {
			b.fake.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler) // done, but never answered
		}
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	})
	return &failures
}

// hold makes the requests for objects that match wait until resume is called. Held counts them.
func (b *bucket) hold(match func(*http.Request) bool) (held *atomic.Int64, resume func()) {
	held, gate := new(atomic.Int64), make(chan struct{})
	b.set(func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.Contains(r.URL.Path, "/objects/") && match(r) {
			held.Add(1)
			select {
			case <-gate:
			case <-r.Context().Done():
			case <-time.After(patience):
			}
		}
		return false
	})
	return held, func() { close(gate) }
}

// spoil flips a bit at an offset of every object that reaches so far.
func (b *bucket) spoil(s *repoSite, offset int64) (count int) {
	list, err := b.store.ListBucket("scout", nil, gofakes3.ListBucketPage{})
	s.must(err)
	for _, entry := range list.Contents {
		if entry.Size > offset {
			object, err := b.store.GetObject("scout", entry.Key, nil)
			s.must(err)
			data, err := io.ReadAll(object.Contents)
			s.must(err)
			data[offset] ^= 1
			_, err = b.store.PutObject("scout", entry.Key, object.Metadata, bytes.NewReader(data), entry.Size, nil)
			s.must(err)
			count++
		}
	}
	return count
}

// largeVersions returns the key of each version of a MiB or more, hidden or not.
func (b *bucket) largeVersions(s *repoSite) (keys []string) {
	all, err := b.store.ListBucketVersions("scout", nil, nil)
	s.must(err)
	for _, item := range all.Versions {
		if v, ok := item.(*gofakes3.Version); ok && v.Size >= 1<<20 {
			keys = append(keys, v.Key)
		}
	}
	return keys
}
