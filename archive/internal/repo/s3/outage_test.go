package s3_test

import (
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/s3"
)

func TestEveryCallOutlastsThrottling(t *testing.T) {
	s, r := open(t)
	var o stored
	for _, call := range []func(){
		func() { o = put(t, r, inParts) },
		func() { must(t, o.read(t, r)) },
		func() { list(t, r, 1) },
		func() { must(t, r.Delete(t.Context(), o.id, o.at)) },
	} {
		s.setQuirks(times(20, slowDown), times(5, sending(http.StatusBadGateway, "")), times(5, sending(http.StatusTooManyRequests, "")))
		call()
	}
	list(t, r, 0)
}

func retryAfter(seconds string) quirk {
	return func(w http.ResponseWriter, r *http.Request) bool {
		w.Header().Set("Retry-After", seconds)
		return slowDown(w, r)
	}
}

func TestRetryAfterIsObeyedOrPassedOn(t *testing.T) {
	t.Parallel()
	s, r := open(t)
	o := put(t, r, 10)
	s.setQuirks(times(1, retryAfter("1")))
	began := time.Now()
	must(t, o.read(t, r))
	if waited := time.Since(began); waited < time.Second {
		t.Errorf("it asked again after %v", waited)
	}

	s.setQuirks(retryAfter("100"))
	_, err := r.Probe(repo.WithRetryTimeout(t.Context(), time.Minute), o.id, o.at)
	if transient, ok := repo.AsTransient(err); !ok || transient.RetryAfter != 100*time.Second {
		t.Errorf("got %v", err)
	}
	health, err := r.Health(t.Context())
	must(t, err)
	wantError(t, health.Components[0].Err, "SlowDown")
}

func TestALongOutageIsWaitedForOnlyOnce(t *testing.T) {
	t.Parallel()
	s, r := open(t)
	o := put(t, r, 10)
	r.ShortenOutages(time.Second)
	s.setQuirks(slowDown)
	wantError(t, o.read(t, r), "SlowDown")
	s.requests.Store(0)
	err := o.read(t, r)
	if _, transient := repo.AsTransient(err); err == nil || transient || s.requests.Load() > 10 {
		t.Errorf("the second read made %d requests, and gave %v", s.requests.Load(), err)
	}
	s.setQuirks()
	must(t, o.read(t, r))
	s.setQuirks(times(3, slowDown))
	must(t, o.read(t, r))
}

func TestOnlyAServerThatHasAnsweredIsWaitedFor(t *testing.T) {
	t.Parallel()
	s, known := open(t)
	o := put(t, known, 10)
	known.ShortenOutages(time.Minute)
	drop := func(http.ResponseWriter, *http.Request) bool { panic(http.ErrAbortHandler) }
	s.setQuirks(times(20, drop))
	must(t, o.read(t, known))

	s.setQuirks(drop)
	unknown, err := s3.Open(t.Context(), s.cfg, owner)
	must(t, err)
	unknown.ShortenOutages(time.Hour)
	err = o.read(t, unknown)
	if _, transient := repo.AsTransient(err); !transient {
		t.Errorf("a reader would not wait after %v", err)
	}
}

func ignoreRanges(_ http.ResponseWriter, r *http.Request) bool {
	r.Header.Del("Range")
	return false
}

func misplaceRanges(_ http.ResponseWriter, r *http.Request) bool {
	r.Header.Set("Range", "bytes=1-50")
	return false
}

func TestAFailedRequestIsNeitherDamageNorAbsence(t *testing.T) {
	noSuchKey := failing(http.StatusNotFound, "NoSuchKey")
	for name, h := range map[string]quirk{
		"throttled":        when(forObject, slowDown),
		"denied":           when(forObject, accessDenied),
		"in Glacier":       when(forObject, failing(http.StatusForbidden, "InvalidObjectState")),
		"expired keys":     failing(http.StatusBadRequest, "ExpiredToken"),
		"a proxy's 404":    when(forObject, sending(http.StatusNotFound, "<html>no backend</html>")),
		"a proxy's page":   when(forObject, sending(http.StatusOK, "<html>log in</html>")),
		"no bucket":        failing(http.StatusNotFound, "NoSuchBucket"),
		"disks unmounted":  when(func(r *http.Request) bool { return permissionOf(r) == "s3:GetObject" }, noSuchKey),
		"ranges ignored":   ignoreRanges,
		"ranges misplaced": when(forObject, misplaceRanges),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, r := open(t)
			o := put(t, r, 600_000)
			s.setQuirks(h)
			ctx := repo.WithRetryTimeout(t.Context(), 0)
			for _, call := range []func() (repo.Report, error){
				func() (repo.Report, error) { return r.Read(ctx, o.id, o.at, 550_000, 10, io.Discard) },
				func() (repo.Report, error) { return r.Probe(ctx, o.id, o.at) },
				func() (repo.Report, error) { return r.Verify(ctx, o.id, o.at, io.Discard) },
			} {
				report, err := call()
				lost, ok := errors.AsType[*repo.LostError](err)
				if !ok || lost.Final || !lost.Faults[0].Away || !report.Faults[0].Away {
					t.Fatalf("got %+v, %v", report, err)
				}
				if cause := lost.Faults[0].Err; errors.Is(cause, fs.ErrNotExist) || errors.Is(cause, repo.ErrCorrupt) {
					t.Fatalf("the object is blamed: %v", cause)
				}
			}
			wantOnlyErrors(t, r)
		})
	}
}

// wantOnlyErrors requires a listing to fail for the object, and not to describe it.
func wantOnlyErrors(t *testing.T, r repo.Repo) {
	t.Helper()
	failures := 0
	for e, err := range r.List(repo.WithRetryTimeout(t.Context(), 0)) {
		if err == nil {
			t.Errorf("listed %+v", e)
		}
		failures++
	}
	if failures == 0 {
		t.Error("the listing was empty, with no error")
	}
}

func TestAPageThatIsNoListingIsNotAnEmptyOne(t *testing.T) {
	s, r := open(t)
	put(t, r, 10)
	for _, body := range []string{"<html>log in</html>", errorDocument("InternalError"), ""} {
		s.setQuirks(when(func(r *http.Request) bool { return permissionOf(r) == "s3:ListBucket" }, sending(http.StatusOK, body)))
		wantOnlyErrors(t, r)
	}
}

func TestAnObjectIsBlamedOnlyTheSecondTime(t *testing.T) {
	s, r := open(t)
	o := put(t, r, 10)
	for _, once := range []quirk{failing(http.StatusNotFound, "NoSuchKey"), failing(http.StatusRequestedRangeNotSatisfiable, "InvalidRange")} {
		s.setQuirks(when(forObject, times(1, once)))
		must(t, o.read(t, r))
		s.setQuirks(when(forObject, times(1, once)))
		if e := list(t, r, 1)[0]; e.Kind != repo.Object {
			t.Errorf("listed as %+v", e)
		}
	}
	s.alter(t, func(b []byte) []byte { return b[1:] })
	wantFinal(t, o.read(t, r), repo.ErrCorrupt)
	must(t, r.Delete(t.Context(), o.id, o.at))
	wantFinal(t, o.read(t, r), fs.ErrNotExist)
}

func wantFinal(t *testing.T, err, cause error) {
	t.Helper()
	wantLost(t, err, cause)
	if lost, _ := errors.AsType[*repo.LostError](err); !lost.Final || lost.Faults[0].Away {
		t.Fatalf("not final: %v", err)
	}
}

func completes(r *http.Request) bool {
	return r.Method == http.MethodPost && r.URL.Query().Has("uploadId")
}

func TestACompletionThatSendsWhiteSpaceIsWaitedFor(t *testing.T) {
	t.Parallel()
	s, r := open(t)
	r.ShortenCompletions(2 * time.Second)
	var completions atomic.Int32
	s.setQuirks(when(completes, func(w http.ResponseWriter, req *http.Request) bool {
		completions.Add(1)
		answer := httptest.NewRecorder()
		s.fake.ServeHTTP(answer, req)
		for range 60 {
			_, _ = io.WriteString(w, " ")
			_ = http.NewResponseController(w).Flush()
			time.Sleep(50 * time.Millisecond)
		}
		_, _ = answer.Body.WriteTo(w)
		return true
	}))
	must(t, put(t, r, inParts).read(t, r))
	if completions.Load() != 1 {
		t.Errorf("it was cut off, and tried %d times", completions.Load())
	}
}

func TestACompletionWithAnErrorUnderStatus200(t *testing.T) {
	s, r := open(t)
	s.setQuirks(when(completes, times(2, sending(http.StatusOK, "  \n"+errorDocument("InternalError")))))
	must(t, put(t, r, inParts).read(t, r))

	s.setQuirks(when(completes, sending(http.StatusOK, "  "+errorDocument("InvalidPart"))))
	_, err := tryPut(t, r, inParts)
	wantError(t, err, "InvalidPart")
	s.setQuirks(when(completes, sending(http.StatusOK, "<CompleteMultipartUploadResult><Bucket>scout</Bucket></CompleteMultipartUploadResult>")))
	_, err = tryPut(t, r, inParts)
	wantError(t, err, "NoSuchKey")
	list(t, r, 1)
}

func TestACompletionThatOutlivesItsConnection(t *testing.T) {
	s, r := open(t)
	s.setQuirks(
		when(completes, times(1, func(w http.ResponseWriter, req *http.Request) bool {
			s.loseAnswer(w, req)
			return true
		})),
		when(func(r *http.Request) bool { return forObject(r) && r.Method == http.MethodGet }, times(3, failing(http.StatusNotFound, "NoSuchKey"))),
	)
	must(t, put(t, r, inParts).read(t, r))
}

func TestKeysThatMayNotListUploads(t *testing.T) {
	s, r := open(t)
	s.setQuirks(lacking("s3:ListBucketMultipartUploads"), when(completes, accessDenied))
	put(t, r, 10)
	_, err := tryPut(t, r, inParts)
	wantError(t, err, "s3:PutObject")

	var notes []string
	entries := 0
	for _, err := range r.List(repo.WithNotes(t.Context(), func(note string) { notes = append(notes, note) })) {
		must(t, err)
		entries++
	}
	if entries != 1 || len(notes) != 1 || !strings.Contains(notes[0], "s3:ListBucketMultipartUploads") {
		t.Errorf("%d entries, and the notes %q", entries, notes)
	}
	s.setQuirks()
	list(t, r, 1) // the failed upload was aborted all the same
}
