package s3_test

import (
	"encoding/pem"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/s3"
)

func (s *server) writeKeys(t *testing.T, text string) {
	if err := os.WriteFile(s.cfg.S3.CredentialsFile, []byte(text), 0o600); err != nil {
		t.Error(err)
	}
}

func session(name string) string {
	return "AWS_ACCESS_KEY_ID=" + name + "\nAWS_SECRET_ACCESS_KEY=secret\nAWS_SESSION_TOKEN=token-of-" + name + "\n"
}

func notFrom(name string) func(*http.Request) bool {
	return func(r *http.Request) bool {
		return !strings.Contains(r.Header.Get("Authorization"), "Credential="+name+"/") || r.Header.Get("X-Amz-Security-Token") != "token-of-"+name
	}
}

func TestRotatedKeysAreTakenUp(t *testing.T) {
	s, r := open(t)
	o := put(t, r, 10)
	for name, refusal := range map[string]quirk{
		"second": failing(http.StatusForbidden, "InvalidAccessKeyId"),
		"third":  failing(http.StatusBadRequest, "ExpiredToken"),
		"fourth": accessDenied,
	} {
		s.writeKeys(t, session(name))
		s.setQuirks(when(notFrom(name), refusal))
		must(t, o.read(t, r))
		put(t, r, 10)
	}
}

func TestNewKeysAreUsedBeforeTheOldAreRefused(t *testing.T) {
	t.Parallel()
	s, r := open(t)
	o := put(t, r, 10)
	s.writeKeys(t, session("next"))
	time.Sleep(time.Second)
	s.setQuirks(when(notFrom("next"), failing(http.StatusBadRequest, "OldKeysInUse")))
	must(t, o.read(t, r))
}

func TestAnExpiredTokenWaitsForAFileThatIsWrittenByteByByte(t *testing.T) {
	s, r := open(t)
	o := put(t, r, 10)
	text := session("next")
	var written atomic.Int32
	s.setQuirks(when(notFrom("next"), func(w http.ResponseWriter, req *http.Request) bool {
		s.writeKeys(t, text[:min(int(written.Add(1))-1, len(text))])
		return failing(http.StatusBadRequest, "ExpiredToken")(w, req)
	}))
	must(t, o.read(t, r))
}

func TestTheLastGoodKeysOutliveTheirFile(t *testing.T) {
	s, r := open(t)
	o := put(t, r, 10)
	must(t, os.Remove(s.cfg.S3.CredentialsFile))
	s.setQuirks(times(1, failing(http.StatusForbidden, "InvalidAccessKeyId")))
	must(t, o.read(t, r))

	r.ShortenKeyWait(20 * time.Millisecond)
	s.setQuirks(failing(http.StatusForbidden, "InvalidAccessKeyId"))
	err := o.read(t, r)
	wantError(t, err, "InvalidAccessKeyId")
	wantError(t, err, s.cfg.S3.CredentialsFile+": no such file")
	if _, transient := repo.AsTransient(err); transient {
		t.Errorf("it is still expected to pass: %v", err)
	}
}

func TestCAFile(t *testing.T) {
	s := newServer(t, false)
	secure := httptest.NewUnstartedServer(s)
	secure.Config.ErrorLog = log.New(io.Discard, "", 0)
	secure.StartTLS()
	defer secure.Close()
	cfg := s.cfg
	cfg.S3.Endpoint = secure.URL
	wantError(t, driver.Init(t.Context(), cfg, nil, owner), "as ca_file")

	cfg.S3.CAFile = filepath.Join(t.TempDir(), "ca.pem")
	wantError(t, driver.Init(t.Context(), cfg, nil, owner), "ca.pem: no such file")
	must(t, os.WriteFile(cfg.S3.CAFile, secure.Certificate().Raw, 0o600))
	wantError(t, driver.Init(t.Context(), cfg, nil, owner), "PEM")

	must(t, os.WriteFile(cfg.S3.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), 0o600))
	must(t, driver.Init(t.Context(), cfg, nil, owner))
	r, err := s3.Open(t.Context(), cfg, owner)
	must(t, err)
	must(t, put(t, r, 10).read(t, r))
}
