package tests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// wantWords requires each of some phrases in a text, however that is spaced.
func (c *cluster) wantWords(text string, phrases ...string) {
	c.t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), phrase) {
			c.t.Errorf("%q is missing from\n%s", phrase, text)
		}
	}
}

func TestStatusCountsTheFilesThatMatchNoRule(t *testing.T) {
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	agent := c.startAgent()
	repo, _, _ := strings.Cut(c.repoConfig(), "[[rule]]")
	rules := repo + "[[rule]]\nmatch = \"**/*.tmp\"\ncopies = []\n[[rule]]\nmatch = \"projects/*\"\narchive_after = \"0s\"\n"
	a.configure(rules)
	c.sh(`mkdir -p a/projects/x; cd a/projects; echo 1 > top; echo 1 > x/scratch.tmp; head -c 2M /dev/zero > x/data; scoutctl sync .`)
	type count struct {
		Files, Bytes uint64
		Counting     bool
	}
	awaitCount := func(want count) {
		t.Helper()
		c.eventually(fmt.Sprint("a count of ", want), func() bool {
			return want == decode[struct {
				Backlog struct {
					NoRule count `json:"no_rule"`
				}
			}](c, c.tryCtl("status", "--json", "a").stdout)[0].Backlog.NoRule
		})
	}
	awaitCount(count{Files: 1, Bytes: 2 << 20})
	c.wantStatus(1, "1 file (2M) matches no rule", "find --no-rule")
	c.wantFound(nil, "a --no-rule", "a/projects/x/data")

	agent.stop()
	c.sh(`echo 1 > a/stray; scoutctl sync a`)
	awaitCount(count{Files: 2, Bytes: 2<<20 + 2})
	c.wantFound(nil, "a --no-rule --size -1000", "a/stray")
	agent.start()

	a.configure(rules + "[[rule]]\ncopies = []\n")
	c.ctl("archive", "a/projects/top")
	awaitCount(count{})
	c.wantStatus(0, "no copy is lacking")
	c.wantFound(nil, "a --no-rule")
}

func TestAPathWithAnyNodesMountPointIsWarnedOf(t *testing.T) {
	t.Parallel()
	c, _, b := pair(t)
	apply := ctlCommand("config", "apply", "a", "-")
	apply.stdin = c.repoConfig() + fmt.Sprintf("\n[[rule]]\nmatch = %q\n", b.path("projects/**"))
	c.refused(c.run(apply), 0, `starts with the mount point `+b.dir+`, but is read from the volume's root; did you mean "projects/**"?`)
}

// spoil removes the first pieces of one of a repo's large objects, which are numbered by age.
func (s *repoSite) spoil(repo string, object, pieces int) {
	s.t.Helper()
	name := s.pieces(s.block(repo, 5), dataPiece)[object]
	for block := range pieces {
		s.must(os.Remove(filepath.Join(s.block(repo, block), name)))
	}
}

func TestDamagedCopiesShowInStatLsAndFind(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold") + s.erasure("warm") + "[[rule]]\nmatch = \"twice\"\narchive_after = \"1d\"\n[[rule]]\ncopies = [\"cold\"]\narchive_after = \"1d\"\n")
	for _, name := range []string{"degraded", "gone", "kept", "twice", "sound"} {
		s.add(name, 2<<20+100)
		s.ctl("archive", "a/"+name)
	}
	s.sh(`mkdir a/dir; echo > a/dir/new; scoutctl pin a/sound; scoutctl release a/gone a/twice`)
	for object, pieces := range []int{1, 3, 3, 3} {
		s.spoil("cold", object, pieces)
	}
	s.upkeep(1, "scrub")
	s.ctl("sync", "a")

	s.wantText(s.sh(`scoutctl ls a | tr -s ' '`), `archived 2M cold(degraded) a/degraded
directory - - a/dir
data-lost 2M cold(lost) a/gone
copies-lost 2M cold(lost) a/kept
archived 2M cold a/sound
offline 2M cold(lost),warm a/twice
`)
	s.wantWords(s.ctl("stat", "a/gone"), "copies: cold (lost)", "data is gone")
	s.wantWords(s.ctl("stat", "a/kept"), "copies: cold (lost)", "still on the device")
	type record struct {
		State, Damage string
		Copies        []string
		Degraded      []string `json:"degraded_copies"`
		Lost          []string `json:"lost_copies"`
	}
	for _, verb := range []string{"stat", "ls"} {
		got := decode[record](s.cluster, s.ctl(verb, "--json", "a/degraded", "a/gone", "a/kept", "a/twice", "a/sound"))
		s.wantText(fmt.Sprint(got), "[{archived degraded [cold] [cold] []} {offline data_lost [cold] [] [cold]} "+
			"{archived copies_lost [cold] [] [cold]} {offline degraded [cold warm] [] [cold]} {archived  [cold] [] []}]")
	}
	s.refused(s.tryCtl("archive", "a/kept"), 1, "a copy of it is lost")

	for tests, want := range map[string]string{
		"--lost":                       "a/gone a/kept",
		"--lost --state offline":       "a/gone",
		"--damage degraded,data_lost":  "a/degraded a/gone a/twice",
		"--repo cold":                  "a/degraded a/sound",
		"--repo warm":                  "a/twice",
		"--copies 0":                   "a/dir/new a/gone a/kept",
		"--copies +0 --copies -2":      "a/degraded a/sound a/twice",
		"--copies +1":                  "",
		"--pinned":                     "a/sound",
		"--pinned=false --size -10000": "a/dir/new",
	} {
		s.wantFound(nil, "a "+tests, strings.Fields(want)...)
	}
	s.refused(s.tryCtl("find", "a", "--repo", "cld"), 1, `no repo is called "cld"; the volume has cold, warm`)
	s.refused(s.tryCtl("find", "a", "--copies", "two"), 2, "not a count")
	s.refused(s.tryCtl("find", "a", "--damage", "bad"), 2, "not a kind of damage")
	s.refused(s.tryCtl("find", "a", "--lost=false"), 2, "cannot be false")

	s.upkeep(1, "rebuild")
	s.ctl("sync", "a")
	s.wantFound(nil, "a --damage degraded,copies_lost,data_lost", "a/gone")
	s.wantFound(nil, "a --copies 2", "a/twice")
}
