package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"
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
