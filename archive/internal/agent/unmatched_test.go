package agent

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

// wantUnmatched waits for the agent to catch up, and requires the count that it has stored.
func (s *site) wantUnmatched(want metrics.Amount) {
	s.Helper()
	s.await("the agent has no work that is due", func() bool {
		b := s.backlog()
		return b.Unseen == 0 && b.Due == 0 && !b.Counting
	})
	if got := s.backlog().Unmatched; got != want {
		s.Fatalf("%+v match no rule, want %+v", got, want)
	}
}

func TestUnmatchedFilesAreCountedWithNoAgent(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	inos := s.createMany(4, 10)
	rules := "[[rule]]\nmatch = \"f0\"\n[[rule]]\nmatch = \"f1\"\ncopies = []\n"
	s.configure("[[rule]]\nmatch = \"f0\"\n")
	if b := s.backlog(); b.Unmatched.Files != 0 {
		t.Errorf("with no repo: %+v", b)
	}
	s.configure(s.repo("cold") + rules)
	if b := s.backlog(); b.Unmatched != (metrics.Amount{Files: 2, Bytes: 20}) {
		t.Errorf("before any agent: %+v", b)
	}
	leave := s.startAgent()
	s.wantUnmatched(metrics.Amount{Files: 2, Bytes: 20})
	leave()
	s.must(s.Unlink(s.ctx, format.RootIno, "f2"))
	s.write(inos[3], []byte("more"), 10)
	if b := s.backlog(); b.Unmatched != (metrics.Amount{Files: 1, Bytes: 14}) || b.Counting {
		t.Errorf("after the agent has stopped: %+v", b)
	}
	s.mkdir(format.RootIno, "unlisted")
	if b := s.backlog(); !b.Counting {
		t.Errorf("with a folder that no agent has listed: %+v", b)
	}
}

// More files than a measurement samples can only be known from the stored count.
func TestManyUnmatchedFilesAreCountedAfreshForNewRules(t *testing.T) {
	t.Parallel()
	const files = 2500
	s := newSite(t, 32)
	s.createMany(files, 0)
	s.configure(s.repo("cold") + "[[rule]]\nmin_size = 1\n")
	if b := s.backlog(); !b.Counting {
		t.Errorf("before any agent: %+v", b)
	}
	leave := s.startAgent()
	s.wantUnmatched(metrics.Amount{Files: files})
	leave()
	s.wantUnmatched(metrics.Amount{Files: files})
	s.startAgent()
	s.configure(s.repo("cold") + "[[rule]]\nmatch = \"f?\"\ncopies = []\n")
	s.wantUnmatched(metrics.Amount{Files: files - 10})
	s.configure(s.repo("cold") + "[[rule]]\ncopies = []\n")
	s.wantUnmatched(metrics.Amount{})
}

// A ruleModel is folders that each lie in keep or in the root, and the sizes of their files.
type ruleModel struct {
	*site
	rng   *rand.Rand
	keep  format.Ino
	dirs  []format.Ino
	above map[format.Ino]format.Ino
	files map[inode.Place]modelFile
	// least is the min_size of the rule for keep.
	least uint64
}

type modelFile struct {
	ino  format.Ino
	size uint64
}

func (m *ruleModel) applyRules() {
	m.least = m.rng.Uint64N(3) * 50
	delay := []string{"0s", "1d"}[m.rng.IntN(2)]
	m.configure(m.repo("cold") + fmt.Sprintf(
		"[[rule]]\nmatch = \"**/*.tmp\"\ncopies = []\n[[rule]]\nmatch = \"keep/**\"\nmin_size = %d\narchive_after = %q\n", m.least, delay))
}

func (m *ruleModel) somePlace() inode.Place {
	names := []string{"a", "b", "c", "d.tmp"}
	return inode.Place{Dir: m.dirs[m.rng.IntN(len(m.dirs))], Name: names[m.rng.IntN(len(names))]}
}

func (m *ruleModel) change() {
	at, to := m.somePlace(), m.somePlace()
	file, exists := m.files[at]
	switch choice := m.rng.IntN(4); {
	case choice == 0:
		from, name := m.above[at.Dir], fmt.Sprint("dir", at.Dir)
		m.above[at.Dir] = format.RootIno + m.keep - from
		m.must(m.Rename(m.ctx, inode.Place{Dir: from, Name: name}, inode.Place{Dir: m.above[at.Dir], Name: name}, fs.RenameReplace))
	case !exists:
		size := m.rng.IntN(120)
		m.files[at] = modelFile{m.create(at.Dir, at.Name, make([]byte, size)), uint64(size)}
	case choice == 1:
		m.write(file.ino, make([]byte, 30), file.size)
		m.files[at] = modelFile{file.ino, file.size + 30}
	case choice == 2:
		m.must(m.Unlink(m.ctx, at.Dir, at.Name))
		delete(m.files, at)
	default:
		m.must(m.Rename(m.ctx, at, to, fs.RenameReplace))
		delete(m.files, at)
		m.files[to] = file
	}
}

func (m *ruleModel) unmatched() (a metrics.Amount) {
	for at, file := range m.files {
		if !strings.HasSuffix(at.Name, ".tmp") && (m.above[at.Dir] != m.keep || file.size < m.least) {
			a.Files++
			a.Bytes += file.size
		}
	}
	return a
}

func TestTheCountOfUnmatchedFilesFollowsEveryChange(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	m := &ruleModel{
		site: s, rng: rand.New(rand.NewPCG(1, 2)), keep: s.mkdir(format.RootIno, "keep"),
		above: map[format.Ino]format.Ino{}, files: map[inode.Place]modelFile{},
	}
	for range 4 {
		dir := s.mkdir(format.RootIno, "new")
		s.must(s.Rename(s.ctx, inode.Place{Dir: format.RootIno, Name: "new"}, inode.Place{Dir: format.RootIno, Name: fmt.Sprint("dir", dir)}, fs.RenameReplace))
		m.dirs, m.above[dir] = append(m.dirs, dir), format.RootIno
	}
	m.applyRules()
	older, newer := s.startAgent(), s.startAgent()
	for range 8 {
		for range 30 {
			m.change()
			switch m.rng.IntN(50) {
			case 0:
				m.applyRules()
			case 1:
				older()
				older, newer = newer, s.startAgent()
			case 2, 3, 4, 5:
				s.must(s.Node.Commits.Sync(s.ctx))
			}
		}
		s.wantUnmatched(m.unmatched())
	}
}

// The agent's follower may judge a file while a folder far above it is away, and its worker see only the return.
func TestAFileWrittenWhileItsTreeWasAwayIsJudgedAgain(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + soon + "match = \"keep/**\"\n")
	sub := s.mkdir(s.mkdir(format.RootIno, "keep"), "sub")
	leave := s.startAgent()
	s.awaitIdle()
	leave()
	home, away := inode.Place{Dir: format.RootIno, Name: "keep"}, inode.Place{Dir: format.RootIno, Name: "away"}
	s.must(s.Rename(s.ctx, home, away, fs.RenameReplace))
	file := s.create(sub, "f", []byte("1"))
	news, err := s.Catalog.Backlog.NextChanges(s.ctx, pageSize)
	s.must(err)
	s.must(s.Catalog.Backlog.Advance(s.ctx, news, nil))
	s.must(s.Rename(s.ctx, away, home, fs.RenameReplace))
	s.startAgent()
	s.awaitArchived(file)
}
