package s3_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// A quirk is how a real server departs from gofakes3. It reports whether it has answered.
type quirk func(http.ResponseWriter, *http.Request) bool

// setQuirks replaces the server's quirks. The first that answers a request wins.
func (s *server) setQuirks(quirks ...quirk) {
	all := quirk(func(w http.ResponseWriter, r *http.Request) bool {
		return slices.ContainsFunc(quirks, func(h quirk) bool { return h(w, r) })
	})
	s.quirk.Store(&all)
}

// when limits a quirk to some requests.
func when(match func(*http.Request) bool, h quirk) quirk {
	return func(w http.ResponseWriter, r *http.Request) bool { return match(r) && h(w, r) }
}

// times limits a quirk to the first few requests.
func times(n int32, h quirk) quirk {
	var seen atomic.Int32
	return when(func(*http.Request) bool { return seen.Add(1) <= n }, h)
}

func errorDocument(code string) string {
	return fmt.Sprintf("<Error><Code>%s</Code><Message></Message></Error>", code)
}

func failing(status int, code string) quirk { return sending(status, errorDocument(code)) }

func sending(status int, body string) quirk {
	return func(w http.ResponseWriter, r *http.Request) bool {
		_, _ = io.Copy(io.Discard, r.Body)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
		return true
	}
}

var (
	slowDown     = failing(http.StatusServiceUnavailable, "SlowDown")
	accessDenied = failing(http.StatusForbidden, "AccessDenied")
)

func forObject(r *http.Request) bool { return strings.Contains(r.URL.Path, "/objects/") }

func writesMark(r *http.Request) bool {
	return r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "/scout-mark")
}

// permissionOf names what AWS requires for a request.
func permissionOf(r *http.Request) string {
	query := r.URL.Query()
	switch {
	case r.Method == http.MethodPut, r.Method == http.MethodPost:
		return "s3:PutObject"
	case r.Method == http.MethodDelete && query.Has("uploadId"):
		return "s3:AbortMultipartUpload"
	case r.Method == http.MethodDelete && query.Has("versionId"):
		return "s3:DeleteObjectVersion"
	case r.Method == http.MethodDelete:
		return "s3:DeleteObject"
	case query.Has("uploads"):
		return "s3:ListBucketMultipartUploads"
	case query.Has("versions"):
		return "s3:ListBucketVersions"
	case query.Has("versioning"):
		return "s3:GetBucketVersioning"
	case query.Has("object-lock"):
		return "s3:GetBucketObjectLockConfiguration"
	case query.Has("list-type"):
		return "s3:ListBucket"
	}
	return "s3:GetObject"
}

func lacking(permissions ...string) quirk {
	return when(func(r *http.Request) bool { return slices.Contains(permissions, permissionOf(r)) }, accessDenied)
}

func (s *server) keepVersions(t *testing.T) {
	must(t, s.store.SetVersioningConfiguration("scout", gofakes3.VersioningConfiguration{Status: gofakes3.VersioningEnabled}))
}

// held counts the versions that hold data, and the delete markers, below a prefix.
func (s *server) held(t *testing.T, prefix string) (data, markers int) {
	all, err := s.store.ListBucketVersions("scout", &gofakes3.Prefix{HasPrefix: true, Prefix: prefix}, nil)
	must(t, err)
	for _, v := range all.Versions {
		if _, marker := v.(*gofakes3.DeleteMarker); marker {
			markers++
		} else {
			data++
		}
	}
	return data, markers
}

// A stored is an object that a test has written.
type stored struct {
	id   repo.ID
	at   repo.Placement
	data []byte
}

// inParts is the size of an object that needs a multipart upload.
const inParts = 8<<20 + 1

func tryPut(t *testing.T, r repo.Repo, size int) (o stored, err error) {
	o = stored{id: repo.NewID(), data: bytes.Repeat([]byte{7}, size)}
	o.at, _, err = r.Put(t.Context(), o.id, bytes.NewReader(o.data))
	return o, err
}

func put(t *testing.T, r repo.Repo, size int) stored {
	t.Helper()
	o, err := tryPut(t, r, size)
	must(t, err)
	return o
}

func (o stored) read(t *testing.T, r repo.Repo) error {
	var got bytes.Buffer
	_, err := r.Read(t.Context(), o.id, o.at, 0, repo.ToEnd, &got)
	if err == nil && !bytes.Equal(got.Bytes(), o.data) {
		return errors.New("wrong bytes were read")
	}
	return err
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v; want an error with %q", err, text)
	}
}
