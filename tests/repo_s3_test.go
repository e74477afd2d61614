package tests

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/johannesboyne/gofakes3"
)

func TestTheAgentWorksThroughTheErrorsOfAnS3Server(t *testing.T) {
	s := newRepoSite(t)
	b := s.newBucket()
	failures := b.flake()
	s.begin(b.section)
	for i := range 20 {
		s.add(fmt.Sprint("f", i), i*5000)
	}
	s.add("multipart", 18<<20)
	s.ctl("archive", "-r", "a")
	s.ctl("release", "-r", "a")

	f, err := os.Open(s.a.path("multipart"))
	s.must(err)
	middle := make([]byte, 5000)
	_, err = f.ReadAt(middle, 9<<20)
	s.must(f.Close())
	s.require(err == nil && strings.HasPrefix(s.files["multipart"][9<<20:], string(middle)), err)
	s.wantStates("a/multipart", "partial")
	s.verify()
	s.upkeep(0, "scrub")
	s.require(failures.Load() >= 5, failures.Load())

	// An outage is no damage.
	b.refuse()
	s.require(strings.Contains(s.upkeep(1, "scrub").last.Error, "can be reached"), "the scrub went on")
	b.behave()
	s.repoStatus("offsite", 0)
}

func TestStagingFallsBackAndS3IsMendedFromAnotherRepo(t *testing.T) {
	s := newRepoSite(t)
	b := s.newBucket()
	s.begin(b.section + s.erasure("cold"))
	for i := range 10 {
		s.add(fmt.Sprint("f", i), 200<<10)
	}
	s.add("large", 3<<20)
	s.ctl("archive", "-r", "a")
	b.refuse()
	s.verifyFromRepos()
	b.behave()
	remount := s.unmount("cold", 1, 2, 3)
	s.verifyFromRepos()
	remount()

	s.require(b.spoil(s, 1<<20) == 2, "the number of objects")
	s.verifyFromRepos()
	s.ctl("release", "-r", "a")
	s.require(s.upkeep(1, "scrub", "--repo", "offsite").states["lost"] == 2, "the scrub")
	s.refused(s.tryCtl("repo", "rebuild", "--replace", "0", "a"), 1, "needs --repo")
	s.require(s.upkeep(0, "rebuild").states["recopied"] == 2, "the rebuild")
	s.upkeep(0, "scrub")
	s.repoStatus("offsite", 0)
	s.unmount("cold", 1, 2, 3)
	s.verifyFromRepos()
}

func TestThrottlingDelaysAReaderAndLittleElse(t *testing.T) {
	s := newRepoSite(t)
	b := s.newBucket()
	rules := "[[rule]]\nmatch = \"only\"\ncopies = [\"offsite\"]\n"
	s.begin(b.section + s.erasure("cold") + rules)
	s.add("only", 100_000)
	s.add("both", 100_000)
	s.sh(`cp a/only want; scoutctl archive -r a; scoutctl release -r a`)
	s.agent.restart()

	b.throttle()
	reader := s.spawn("cmp", shCommand(`cmp a/only want`))
	s.eventually("the reader to wait", func() bool { return strings.Contains(s.agent.log(), "reads are waiting") })
	s.verify("both")
	s.must(os.WriteFile(s.path("next.toml"), []byte(b.section+s.erasure("cold")+rules+onRequest+"[trash]\nkeep = \"1d\"\n"), 0o644))
	apply := s.tryCtl("config", "apply", "a", "next.toml")
	s.require(apply.code == 0 && strings.Contains(apply.stderr, "SlowDown"), apply)
	s.require(reader.alive(), reader.log())

	b.behave()
	s.require(reader.wait() == 0, reader.log())
	s.require(s.repoStatus("offsite", 0).Degraded == 0, "an outage was recorded as damage")
}

func TestKeysThatLackAPermission(t *testing.T) {
	s := newRepoSite(t)
	b := s.newBucket()
	s.must(os.WriteFile(s.path("scout.toml"), []byte(b.section), 0o644))
	b.fail(http.StatusForbidden, "AccessDenied", func(r *http.Request) bool { return r.Method == http.MethodPut })
	s.refused(s.tryCtl("config", "apply", "a", "scout.toml"), 1, "s3:PutObject")

	b.fail(http.StatusForbidden, "AccessDenied", func(r *http.Request) bool { return r.Method == http.MethodGet && r.URL.Query().Has("uploads") })
	noted := func(args ...string) {
		t.Helper()
		r := s.tryCtl(args...)
		s.require(r.code == 0 && strings.Count(r.stderr, "s3:ListBucketMultipartUploads") == 1, r)
	}
	noted("config", "apply", "a", "scout.toml")
	s.newNode("agent", nodeOptions{agent: true}).start()
	s.add("f", 1000)
	s.ctl("archive", "a/f")
	noted("repo", "gc", "a")
	s.stopAll()
	s.ctl("mkfs", "new.img", "--size", "256M")
	noted("recover", "new.img", "--config", "scout.toml")
}

func TestGcInABucketWithVersions(t *testing.T) {
	s := newRepoSite(t)
	b := s.newBucket()
	s.must(b.store.SetVersioningConfiguration("scout", gofakes3.VersioningConfiguration{Status: gofakes3.VersioningEnabled}))
	s.begin(b.section + "[trash]\nkeep = \"0s\"\n")
	s.add("doomed", 2<<20)
	s.add("hidden", 3<<20)
	s.sh(`scoutctl archive -r a; rm a/doomed`)

	b.fail(http.StatusForbidden, "AccessDenied", func(r *http.Request) bool { return r.URL.Query().Has("versionId") })
	r := s.tryCtl("repo", "gc", "a")
	s.require(r.code == 1 && strings.Contains(r.stderr, "s3:DeleteObjectVersion") && !strings.Contains(r.stdout, "removed"), r)
	s.require(len(b.largeVersions(s)) == 2, "a version went")
	b.behave()
	s.ctl("repo", "gc", "a")
	left := b.largeVersions(s)
	s.require(len(left) == 1, left)

	// Someone deletes a needed object by mistake. Its old version is now the only copy in the repo.
	_, err := b.store.DeleteObject("scout", left[0])
	s.must(err)
	s.ctl("repo", "gc", "--held", "a")
	s.require(len(b.largeVersions(s)) == 1, "gc destroyed the version behind the marker")
}
