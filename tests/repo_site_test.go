package tests

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// onRequest is a rule under which only scoutctl archive makes copies.
const onRequest = "[[rule]]\narchive_after = \"1d\"\n"

// mendOnRequest keeps the agent from mending damage before a test has seen it.
const mendOnRequest = "[upkeep]\nrebuild_every = \"never\"\n"

// A repoSite is one mount and an agent, with the contents that its files should have.
type repoSite struct {
	*cluster
	a, agent *node
	files    map[string]string
}

func newRepoSite(t *testing.T) *repoSite {
	t.Helper()
	t.Parallel()
	c := newCluster(t, clusterOptions{})
	// The memory tier would answer in the place of the repos.
	return &repoSite{cluster: c, a: c.mount("a", "--memory", "0"), files: map[string]string{}}
}

// erasure returns the section for a 4+2 repo, in which files of 1 MiB and more have objects of their own.
func (s *repoSite) erasure(name string) string {
	return fmt.Sprintf("[repo.%s]\ntype = \"erasure\"\npath = %q\ndata = 4\nparity = 2\npack_below = \"1M\"\n", name, s.path(name, "{block}"))
}

func (s *repoSite) begin(repos string) {
	s.t.Helper()
	s.a.configure(repos + onRequest + mendOnRequest)
	s.agent = s.newNode("agent", nodeOptions{agent: true}).start()
}

// add writes a file whose contents no other has.
func (s *repoSite) add(name string, size int) {
	s.t.Helper()
	var seed [32]byte
	copy(seed[:], fmt.Sprint(size, name))
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data)
	s.files[name] = string(data)
	s.a.write(name, s.files[name])
}

func (s *repoSite) verify(names ...string) {
	s.t.Helper()
	for name, contents := range s.files {
		if len(names) == 0 || slices.Contains(names, name) {
			s.a.expect(name, contents)
		}
	}
}

// verifyFromRepos reads every file past the device and the agent's memory.
func (s *repoSite) verifyFromRepos() {
	s.t.Helper()
	s.ctl("release", "-r", "a")
	s.agent.restart()
	s.verify()
}

func (s *repoSite) block(repo string, block int) string { return s.path(repo, fmt.Sprint(block)) }

// unmount leaves empty folders in the place of components, until remount is called.
func (s *repoSite) unmount(repo string, blocks ...int) (remount func()) {
	s.t.Helper()
	for _, b := range blocks {
		s.must(os.Rename(s.block(repo, b), s.block(repo, b)+".away"))
		s.must(os.Mkdir(s.block(repo, b), 0o700))
	}
	return func() {
		s.t.Helper()
		for _, b := range blocks {
			s.must(os.Remove(s.block(repo, b))) // fails if anything was written there
			s.must(os.Rename(s.block(repo, b)+".away", s.block(repo, b)))
		}
	}
}

// pieces returns the names, within a component, of its pieces of at least a size, oldest first.
func (s *repoSite) pieces(folder string, atLeast int64) (names []string) {
	s.t.Helper()
	s.must(fs.WalkDir(os.DirFS(folder), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() || strings.HasSuffix(name, ".tmp") {
			return err
		}
		info, err := e.Info()
		if err == nil && info.Size() >= atLeast {
			names = append(names, name)
		}
		return err
	}))
	slices.SortFunc(names, func(a, b string) int { return strings.Compare(filepath.Base(a), filepath.Base(b)) })
	return names
}

// dataPiece is a size above that of marks and of the pieces of a small namespace.
const dataPiece = 16 << 10

// repoRecord is the output of repo status.
type repoRecord struct {
	Objects, Bytes, Degraded, Lost uint64
	Margin                         int
	Scrubbed                       time.Time
	ScrubDamaged                   uint64    `json:"scrub_damaged"`
	ScrubBegan                     time.Time `json:"scrub_began"`
	RebuildBegan                   time.Time `json:"rebuild_began"`
	Components                     []struct{ State string }
}

// repoStatus requires an exit code of repo status.
func (s *repoSite) repoStatus(name string, code int) repoRecord {
	s.t.Helper()
	r := s.tryCtl("repo", "status", "--json", "--repo", name, "a")
	if r.code != code {
		s.t.Fatalf("want exit %d, but %v", code, r)
	}
	return decode[repoRecord](s.cluster, r.stdout)[0]
}

// upkeepReport is the output of repo scrub or repo rebuild.
type upkeepReport struct {
	result
	// states counts the objects in each, and files has each file's line.
	states map[string]int
	files  map[string]upkeepLine
	last   upkeepLine
}

type upkeepLine struct {
	pathRecord
	Kind, State, Error       string
	Copies                   []string
	Trash, Online, Resumed   bool
	Objects, Damaged, Mended int
}

// upkeep runs scrub or rebuild, and requires an exit code.
func (s *repoSite) upkeep(code int, args ...string) upkeepReport {
	s.t.Helper()
	r := upkeepReport{
		result: s.tryCtl(slices.Concat([]string{"repo"}, args, []string{"--json", "a"})...),
		states: map[string]int{}, files: map[string]upkeepLine{},
	}
	if r.code != code {
		s.t.Fatalf("want exit %d, but %v", code, r.result)
	}
	for _, line := range decode[upkeepLine](s.cluster, r.stdout) {
		r.last = line
		switch line.Kind {
		case "object":
			r.states[line.State]++
		case "file":
			r.files[line.name()] = line
		}
	}
	return r
}

func (s *repoSite) require(ok bool, got any) {
	s.t.Helper()
	if !ok {
		s.t.Fatalf("unexpected: %+v", got)
	}
}
