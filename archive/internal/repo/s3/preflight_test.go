package s3_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/scout-archive/scout/archive/internal/repo"
)

const defaultRetention = `<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>
<Rule><DefaultRetention><Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention></Rule></ObjectLockConfiguration>`

func TestPreflight(t *testing.T) {
	asksForLock := func(r *http.Request) bool { return r.URL.Query().Has("object-lock") }
	noLock := when(asksForLock, failing(http.StatusNotFound, "ObjectLockConfigurationNotFoundError"))
	listsUploads := func(r *http.Request) bool { return permissionOf(r) == "s3:ListBucketMultipartUploads" }
	begins := func(r *http.Request) bool { return r.Method == http.MethodPost }
	for name, tc := range map[string]struct {
		quirks           []quirk
		versions         bool
		warning, refusal string
	}{
		"all is well":        {},
		"versions":           {versions: true},
		"no Object Lock":     {quirks: []quirk{noLock}, versions: true},
		"Ceph":               {quirks: conditionQuirks["Ceph"]},
		"fewest permissions": {quirks: []quirk{lacking("s3:GetBucketVersioning", "s3:ListBucketVersions", "s3:DeleteObjectVersion")}},
		"versions unasked":   {quirks: []quirk{lacking("s3:GetBucketVersioning")}, versions: true},

		"Ceph with versions":  {quirks: conditionQuirks["Ceph with versions"], versions: true, warning: "conditional writes"},
		"B2":                  {quirks: conditionQuirks["B2"], warning: "conditional writes"},
		"conditions ignored":  {quirks: conditionQuirks["ignored"], warning: "conditional writes"},
		"no delete":           {quirks: []quirk{lacking("s3:DeleteObject")}, warning: "s3:DeleteObject"},
		"no abort":            {quirks: []quirk{lacking("s3:AbortMultipartUpload")}, warning: "s3:AbortMultipartUpload"},
		"no list of uploads":  {quirks: []quirk{lacking("s3:ListBucketMultipartUploads")}, warning: "s3:ListBucketMultipartUploads"},
		"MinIO":               {quirks: []quirk{when(listsUploads, sending(http.StatusOK, "<ListMultipartUploadsResult/>"))}, warning: "omits unfinished"},
		"no list of versions": {quirks: []quirk{lacking("s3:ListBucketVersions")}, versions: true, warning: "s3:ListBucketVersions"},
		"no version delete":   {quirks: []quirk{lacking("s3:DeleteObjectVersion")}, versions: true, warning: "s3:DeleteObjectVersion"},
		"Object Lock":         {quirks: []quirk{when(asksForLock, sending(http.StatusOK, defaultRetention))}, versions: true, warning: "Object Lock"},

		"no put":       {quirks: []quirk{lacking("s3:PutObject")}, refusal: "s3:PutObject"},
		"no get":       {quirks: []quirk{lacking("s3:GetObject")}, refusal: "s3:GetObject"},
		"no list":      {quirks: []quirk{lacking("s3:ListBucket")}, refusal: "s3:ListBucket"},
		"no multipart": {quirks: []quirk{when(begins, failing(http.StatusNotImplemented, "NotImplemented"))}, refusal: "in parts"},
		"no ranges":    {quirks: []quirk{ignoreRanges}, refusal: "range"},
		"wrong keys":   {quirks: []quirk{failing(http.StatusForbidden, "SignatureDoesNotMatch")}, refusal: "put valid keys in"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newServer(t, false)
			if tc.versions {
				s.keepVersions(t)
			}
			s.setQuirks(tc.quirks...)
			warnings, err := driver.Preflight(repo.WithRetryTimeout(t.Context(), 0), s.cfg, nil)
			if tc.refusal != "" {
				wantError(t, err, tc.refusal)
			} else {
				must(t, err)
			}
			if all := strings.Join(warnings, "\n"); !strings.Contains(all, tc.warning) || tc.warning == "" && all != "" {
				t.Errorf("the warnings are %q; want %q", warnings, tc.warning)
			}
			s.wantEmpty(t)
		})
	}
}

func (s *server) wantEmpty(t *testing.T) {
	t.Helper()
	uploads := httptest.NewRecorder()
	s.fake.ServeHTTP(uploads, httptest.NewRequest(http.MethodGet, "/scout?uploads", nil))
	if data, markers := s.held(t, ""); data+markers > 0 || strings.Contains(uploads.Body.String(), "<Upload>") {
		t.Errorf("%d versions and %d markers are left, and of uploads: %s", data, markers, uploads.Body)
	}
}

func TestOnlyAnUnchangedRepoMayBeDown(t *testing.T) {
	s, _ := open(t)
	ctx := repo.WithRetryTimeout(t.Context(), 0)
	s.setQuirks(slowDown)
	changed := s.cfg
	changed.S3.Region = "other"
	_, err := driver.Preflight(ctx, changed, &s.cfg)
	wantError(t, err, "SlowDown")

	wantOnlyWarning := func(want string) {
		t.Helper()
		must(t, driver.Check(ctx, s.cfg, &s.cfg, owner))
		must(t, driver.Init(ctx, s.cfg, &s.cfg, owner))
		warnings, err := driver.Preflight(ctx, s.cfg, &s.cfg)
		if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], want) {
			t.Errorf("got %q, %v", warnings, err)
		}
	}
	wantOnlyWarning("SlowDown")
	must(t, os.Remove(s.cfg.S3.CredentialsFile))
	wantOnlyWarning("credentials_file")
}
