package s3_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/johannesboyne/gofakes3"

	"github.com/scout-archive/scout/archive/internal/repo"
)

func (s *server) wantHeld(t *testing.T, wantData, wantMarkers int) {
	t.Helper()
	if data, markers := s.held(t, "a/b/objects/"); data != wantData || markers != wantMarkers {
		t.Fatalf("the server holds %d versions and %d markers; want %d and %d", data, markers, wantData, wantMarkers)
	}
}

func TestDeleteFreesEveryVersion(t *testing.T) {
	s, r := open(t)
	before := put(t, r, 10)
	s.keepVersions(t)
	// A write whose answer is lost is repeated, which makes another version.
	s.setQuirks(when(forObject, times(4, func(w http.ResponseWriter, req *http.Request) bool {
		s.loseAnswer(w, req)
		return true
	})))
	repeated, kept := put(t, r, 10), put(t, r, 10)
	s.wantHeld(t, 7, 0)
	list(t, r, 3)
	for _, o := range []stored{before, repeated, repeated} {
		must(t, r.Delete(t.Context(), o.id, o.at))
	}
	s.wantHeld(t, 1, 0)
	must(t, kept.read(t, r))
}

func TestDeleteFailsWhileAVersionStays(t *testing.T) {
	deletesVersion := func(r *http.Request) bool { return permissionOf(r) == "s3:DeleteObjectVersion" }
	for want, h := range map[string]quirk{
		"s3:DeleteObjectVersion": lacking("s3:DeleteObjectVersion"),
		"s3:ListBucketVersions":  lacking("s3:ListBucketVersions"),
		"Object Lock":            when(deletesVersion, failing(http.StatusBadRequest, "InvalidRequest")),
		"still lists it":         when(deletesVersion, sending(http.StatusNoContent, "")),
	} {
		t.Run(want, func(t *testing.T) {
			s, r := open(t)
			s.keepVersions(t)
			o := put(t, r, 10)
			s.setQuirks(h)
			err := r.Delete(t.Context(), o.id, o.at)
			wantError(t, err, "not freed")
			wantError(t, err, want)
			s.setQuirks()
			must(t, r.Delete(t.Context(), o.id, o.at))
			s.wantHeld(t, 0, 0)
		})
	}
}

func TestAMarkerThatTheServerDoesNotMentionIsRemoved(t *testing.T) {
	s, r := open(t)
	o := put(t, r, 10)
	s.setQuirks(when(func(r *http.Request) bool { return permissionOf(r) == "s3:DeleteObject" }, func(w http.ResponseWriter, req *http.Request) bool {
		s.keepVersions(t)
		s.fake.ServeHTTP(httptest.NewRecorder(), req)
		return sending(http.StatusNoContent, "")(w, req)
	}))
	must(t, r.Delete(t.Context(), o.id, o.at))
	s.wantHeld(t, 0, 0)
}

func TestAVersionThatMustStayGetsOneMarker(t *testing.T) {
	s, r := open(t)
	s.keepVersions(t)
	o := put(t, r, 10)
	s.setQuirks(lacking("s3:DeleteObjectVersion"))
	for range 3 {
		wantError(t, r.Delete(t.Context(), o.id, o.at), "not freed")
	}
	s.wantHeld(t, 1, 1)
}

func TestABucketWithoutVersionsNeedsNoPermissionForThem(t *testing.T) {
	s, r := open(t)
	s.setQuirks(lacking("s3:DeleteObjectVersion", "s3:ListBucketVersions", "s3:GetBucketVersioning"))
	o := put(t, r, 10)
	list(t, r, 1)
	must(t, r.Delete(t.Context(), o.id, o.at))
	s.wantHeld(t, 0, 0)
}

func TestObjectsBehindDeleteMarkersAreListedAsHidden(t *testing.T) {
	s, r := open(t)
	s.keepVersions(t)
	for range 8 {
		put(t, r, 1000)
	}
	keys, err := s.store.ListBucket("scout", nil, gofakes3.ListBucketPage{})
	must(t, err)
	for _, k := range keys.Contents[:7] {
		_, err := s.store.DeleteObject("scout", k.Key)
		must(t, err)
	}
	for _, e := range list(t, r, 8) {
		if e.Kind == repo.Object {
			continue
		}
		if e.Kind != repo.Hidden || !e.Incomplete || e.Size < 1000 {
			t.Fatalf("listed as %+v", e)
		}
		must(t, r.Delete(t.Context(), e.ID, e.Placement))
	}
	s.wantHeld(t, 1, 0)
}
