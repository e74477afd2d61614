package backlog

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

// What is here is for monitoring, and so reads only the last commit: it takes no
// lock, and makes no node commit.
const (
	// maxCounted bounds how many tasks Measure reads, and how many changes.
	maxCounted = 1_000_000
	// countPage is how many of them it reads from one snapshot.
	countPage = 20_000
	// sampleSize bounds how many inodes of one kind it looks at.
	sampleSize = 2048
)

// A Summary is the agents' work, as of the last commit. It is empty on a volume with no repo.
type Summary struct {
	Measured time.Time
	// Repos is how many the configuration has.
	Repos int
	// Waiting is the files that an agent has yet to copy or tidy. Due is those
	// whose time has come, and Failing those among them that it has tried in vain.
	Waiting, Due, Failing uint64
	// Unseen is the changed files that no agent has looked at yet.
	Unseen uint64
	// Capped means that there are too many to count, and these are lower bounds.
	Capped bool
	// Lacking is the files among all those that lack a copy which their rule asks for.
	// If Sampled, only a few thousand were looked at, and it is a lower bound.
	Lacking metrics.Amount
	Sampled bool
	// Unmatched is the files that match no rule, and so get no copy. While Counting,
	// there are changes to look at that may move it either way.
	Unmatched metrics.Amount
	Counting  bool
	// OldestDue is when the file that is most overdue should have been copied; zero if none is.
	OldestDue time.Time
	// Cause is the error of one failing file, and may name it.
	Cause string
}

// A sample is the first few of some inodes, and how many there are.
type sample struct {
	inos  []format.Ino
	total uint64
}

func (s *sample) add(ino format.Ino) {
	s.total++
	if len(s.inos) < sampleSize {
		s.inos = append(s.inos, ino)
	}
}

func (s *sample) partial() bool { return s.total > uint64(len(s.inos)) }

// distinct returns the inodes of some samples, each once.
func distinct(samples ...sample) (inos []format.Ino) {
	for _, s := range samples {
		inos = append(inos, s.inos...)
	}
	slices.Sort(inos)
	return slices.Compact(inos)
}

// A measurement is one run of Measure.
type measurement struct {
	Summary
	from   *Backlog
	cursor format.Position
	paths  bool // whether the rules use them
	// The tasks that have been tried have a sample of their own, so that no others crowd them out.
	tried, untried, unseen sample
	// others is the unseen deletions and changes of directories, which matter only to the count of unmatched files.
	others sample
}

// Measure sums up the backlog, in a time that is bounded.
func (b *Backlog) Measure(ctx context.Context) (Summary, error) {
	m := &measurement{from: b}
	m.Measured = time.Now()
	if err := b.store.Node.ReadCommitted(ctx, m.begin); err != nil || m.Repos == 0 {
		return Summary{Measured: m.Measured}, err
	}
	for _, step := range []func(context.Context) error{m.countTasks, m.countUnseen, m.applyRules, m.countUnmatched} {
		if err := step(ctx); err != nil {
			return Summary{}, err
		}
	}
	return m.Summary, nil
}

func (m *measurement) begin(snap node.Snapshot) error {
	cfg, err := inode.ReadConfig(snap)
	if err != nil {
		return err
	}
	cursor, err := inode.ReadAgentCursor(snap)
	if err != nil {
		return err
	}
	m.Repos, m.cursor, m.paths = len(cfg.Repos), cursor.Position, cfg.RulesUsePaths()
	first, last := format.Task{}, format.Task{Due: m.Measured, Ino: ^format.Ino(0)}
	return snap.Scan(first.DueKey(), last.DueKey(), func(k format.Key, _ []byte) (bool, error) {
		m.overdueSince(time.UnixMilli(int64(k.A)))
		return false, nil
	})
}

func (m *measurement) overdueSince(due time.Time) {
	if !due.IsZero() && due.Before(cmp.Or(m.OldestDue, m.Measured)) {
		m.OldestDue = due
	}
}

// countTasks keeps its place task by task, so a read that starts afresh counts none twice.
func (m *measurement) countTasks(ctx context.Context) error {
	from := format.TaskKey(0)
	for m.Waiting < maxCounted {
		goal := m.Waiting + countPage
		err := m.from.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
			return snap.Scan(from, from.EndOfType(), func(k format.Key, value []byte) (bool, error) {
				t, err := format.ParseTask(k, value)
				m.addTask(&t)
				from = k.Next()
				return m.Waiting < goal, err
			})
		})
		if err != nil || m.Waiting < goal {
			return err
		}
	}
	m.Capped = true
	return nil
}

func (m *measurement) addTask(t *format.Task) {
	m.Waiting++
	if t.Tries > 0 {
		m.tried.add(t.Ino)
	} else {
		m.untried.add(t.Ino)
		if !t.Due.After(m.Measured) {
			m.Due++
		}
	}
}

func (m *measurement) countUnseen(ctx context.Context) error {
	page := changes.Page{Next: changes.Cursor{Position: m.cursor, Began: ^format.Seq(0)}, More: true}
	for read := 0; page.More && read < maxCounted; read += countPage {
		q := changes.Query{After: page.Next, Limit: countPage}
		err := m.from.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			page, err = changes.Read(snap, q)
			return err
		})
		if err != nil {
			return err
		}
		for _, c := range page.Changes {
			if c.Type == format.Regular && !c.Deleted {
				m.unseen.add(c.Ino)
			} else if c.Type == format.Regular || c.Type == format.Directory && m.paths {
				m.others.add(c.Ino)
			}
		}
	}
	m.Unseen, m.Capped = m.unseen.total, m.Capped || page.More
	return nil
}

// applyRules asks the rules. A task may be about no copy, and one that fails has only the time of its next try.
func (m *measurement) applyRules(ctx context.Context) error {
	inos := distinct(m.tried, m.untried, m.unseen)
	m.Sampled = m.Capped || m.tried.partial() || m.untried.partial() || m.unseen.partial()
	files, err := m.from.describeAll(ctx, m.from.store.Node.ReadCommitted, func(s *describer) (err error) {
		s.paths = s.config.RulesUsePaths()
		for i := 0; i < len(inos) && err == nil; i++ {
			err = s.addWithTask(inos[i])
		}
		return err
	})
	for i := range files {
		m.addFile(&files[i])
	}
	if m.tried.total > sampleSize {
		m.Failing = min(m.Failing*m.tried.total/sampleSize, m.tried.total)
	}
	m.Due += m.Failing
	return err
}

// countUnmatched corrects the stored count for the samples, so that it is right
// while the agent is a little behind, or stopped.
func (m *measurement) countUnmatched(ctx context.Context) error {
	var total format.UnmatchedTotal
	files, err := m.from.describeAll(ctx, m.from.store.Node.ReadCommitted, func(s *describer) (err error) {
		if !s.counts {
			return nil
		}
		// A task that is not yet due has had its file counted.
		m.Counting = !countIsWhole(s.cursor) || m.Capped || m.unseen.partial() || m.others.partial() || m.untried.partial() && m.Due > m.Failing
		total, err = readUnmatchedTotal(s.snap, s.cursor.Round)
		if err != nil {
			return err
		}
		s.paths = s.config.RulesUsePaths()
		for _, ino := range distinct(m.tried, m.untried, m.unseen, m.others) {
			if err := s.add(format.Task{Ino: ino}); err != nil {
				return err
			}
		}
		return nil
	})
	for i := range files {
		if files[i].Miscounted() {
			total = files[i].tally.stored.replaceIn(total, files[i].tally.correct)
		}
		m.Counting = m.Counting || files[i].Moved && !files[i].Deleted
	}
	m.Unmatched = metrics.Amount(total)
	return err
}

func (m *measurement) addFile(file *InodeInfo) {
	w, waiting := file.PendingCopy(m.Measured)
	if !waiting {
		return
	}
	m.Lacking.Files++
	m.Lacking.Bytes += file.Attr.Size
	if w.Cancelled {
		return
	}
	m.overdueSince(file.Requirement(m.Measured).Due)
	if w.Tries > 0 {
		m.Failing, m.Cause = m.Failing+1, cmp.Or(m.Cause, w.Cause)
	}
}
