package backlog

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An InodeInfo is what the agent needs to know to decide what an inode needs. It comes from
// a commit, not from under a lock, so looking does not disturb a file's writer.
type InodeInfo struct {
	// Task has only Ino, unless it came from Due, Pick, DescribeWithTasks or Pending.
	Task format.Task
	// Err says why the rest is not known.
	Err error

	// Deleted means that the inode has no name, and Gone that no node has it open either.
	Deleted, Gone bool
	// Attr is zero if the inode is Deleted.
	Attr inode.Attr
	// Path is one of its names. NextChanges leaves it out unless a rule depends on it.
	Path changes.Path
	// Changed is when the contents last changed, by the volume's clock.
	Changed time.Time
	// Rule is the one that applies to a regular file, by the configuration of the
	// same commit; nil if there is none.
	Rule *config.Rule
	// Copies is the whole copies, if the current version is the archived one.
	Copies []copies.Copy
	// Leftovers says that the inode has items that Retire or Done would remove.
	// Where it is not yet archived, that is left for Seal to find.
	Leftovers bool
	// Moved says that a directory is not where it was at its last MarkVisited.
	Moved bool
	// Tasked is set by NextChanges if the file has a task that may still change how it is counted,
	// by a description older than this one. TaskDue is then the time of that task.
	Tasked  bool
	TaskDue time.Time

	// unmatched is set for a regular file that no rule matches, unless cp is still filling it.
	unmatched bool
	tally     fileTally
	place     uint64
	indexed   format.Position // of its last change
}

// A describer describes inodes from one snapshot.
type describer struct {
	store  *inode.Store
	snap   node.Snapshot
	names  *changes.PathResolver
	config *config.Config
	cursor format.AgentCursor
	paths  bool
	// counts says whether there can be files to count as matching no rule.
	counts bool
	// tolerant blames an inode for a block that does not match its reference.
	// Otherwise that is taken to mean that the snapshot is too old.
	tolerant bool
	found    []InodeInfo
	// positions has the results of hashPositions.
	positions map[format.Ino]uint64
}

type snapshotFunc func(context.Context, func(node.Snapshot) error) error

func (b *Backlog) describeAll(ctx context.Context, take snapshotFunc, fill func(*describer) error) (found []InodeInfo, err error) {
	for _, tolerant := range []bool{false, true} {
		err = take(ctx, func(snap node.Snapshot) (err error) {
			s := &describer{store: b.store, snap: snap, names: changes.NewPathResolver(b.store, snap, inode.Caller{}), paths: true, tolerant: tolerant, positions: map[format.Ino]uint64{}}
			if err = s.begin(); err == nil {
				err = fill(s)
			}
			found = s.found
			return err
		})
		if !errors.Is(err, blockdev.ErrMismatch) {
			break
		}
	}
	return found, err
}

func (s *describer) begin() (err error) {
	s.config, err = inode.ReadConfig(s.snap)
	if err != nil {
		return err
	}
	s.counts = len(s.config.Repos) > 0 && s.config.MayMatchNoRule()
	s.cursor, err = inode.ReadAgentCursor(s.snap)
	return err
}

func (s *describer) addChanges(changes []changes.Change) error {
	for _, change := range changes {
		c := InodeInfo{Task: format.Task{Ino: change.Ino}}
		switch {
		case change.Type != format.Regular && change.Type != format.Directory:
			continue
		case change.Deleted:
			c.Err = s.describeDeletion(&c)
		case change.Type == format.Directory && !s.paths:
			continue
		default:
			c.Err = s.describeChange(&c)
		}
		if err := s.keep(c); err != nil {
			return err
		}
	}
	return nil
}

func (s *describer) add(t format.Task) error {
	c := InodeInfo{Task: t}
	c.Err = s.describe(&c)
	return s.keep(c)
}

func (s *describer) keep(c InodeInfo) error {
	if !s.tolerant && errors.Is(c.Err, blockdev.ErrMismatch) {
		return c.Err
	}
	s.found = append(s.found, c)
	return nil
}

func (s *describer) describeChange(c *InodeInfo) error {
	if err := s.describe(c); err != nil || !s.counts || c.Attr.Type() != format.Regular {
		return err
	}
	t, err := readTask(s.snap, c.Task.Ino)
	if t != nil {
		c.Tasked, c.TaskDue = true, t.Due
	}
	return err
}

func (s *describer) describeDeletion(c *InodeInfo) error {
	if err := s.describe(c); err != nil || c.Leftovers {
		return err
	}
	t, err := readTask(s.snap, c.Task.Ino)
	c.Leftovers = t != nil
	return err
}

func (s *describer) describe(c *InodeInfo) error {
	if err := s.describeInode(c); err != nil {
		return err
	}
	return s.describeTally(c)
}

func (s *describer) describeInode(c *InodeInfo) error {
	in, err := inode.Read(s.snap, c.Task.Ino)
	c.Gone = errors.Is(err, syscall.ESTALE)
	if err != nil && !c.Gone {
		return err
	}
	c.Deleted = c.Gone || in.Nlink == 0
	if c.Deleted {
		return s.describeDeleted(c)
	}
	c.Attr = inode.AttrOf(in.Ino, &in.Inode)
	c.Changed = time.Unix(0, int64(cmp.Or(in.DataSeq, in.MetaSeq)))
	c.indexed = format.Position{Seq: in.MetaSeq, Ino: in.Ino}
	if s.paths {
		c.Path, err = s.names.Path(in.Ino)
		if err != nil {
			return fmt.Errorf("find the path of inode %d: %w", in.Ino, err)
		}
	}
	if in.Type() == format.Directory {
		return s.describePlace(c)
	}
	if err := s.describeRule(c, in); err != nil || in.ArchivedVersion != in.DataVersion {
		return err
	}
	c.Copies, err = copies.WholeCopies(s.snap, in)
	if err != nil {
		return err
	}
	old, err := copies.UnneededParts(s.snap, in.Ino, in, 1)
	c.Leftovers = len(old) > 0
	return err
}

func (s *describer) describeRule(c *InodeInfo, in *inode.Inode) (failure error) {
	// A partial file may grow under one version, so only its writer may copy it.
	if _, partial, err := s.store.ReadXattr(s.snap, in, inode.PartialXattr); partial || err != nil {
		return err
	}
	var path string
	if s.config.RulesUsePaths() {
		path = c.Path.String()
	}
	c.Rule = s.config.RuleOf(config.File{
		Path: path, Size: int64(in.Size), UID: in.UID, GID: in.GID,
		Xattr: func(name string) ([]byte, bool) {
			value, ok, err := s.store.ReadXattr(s.snap, in, name)
			failure = cmp.Or(failure, err)
			return value, ok
		},
	})
	c.unmatched = c.Rule == nil
	return failure
}

func (s *describer) describeDeleted(c *InodeInfo) (err error) {
	c.Leftovers, err = copies.HasLeftovers(s.snap, c.Task.Ino)
	if err != nil || c.Leftovers {
		return err
	}
	_, c.Moved, err = s.snap.Get(format.FolderKey(c.Task.Ino))
	return err
}

// describePlace hashes a directory's path with the positions of its entry and of
// those above it, so that a move away and back again shows too. A file below may
// have been matched by the path that it had in between.
func (s *describer) describePlace(c *InodeInfo) error {
	positions, err := s.hashPositions(c.Task.Ino)
	if err != nil {
		return err
	}
	c.place = hashWith([]byte(c.Path.String()), positions)
	visited, err := inode.ReadNumber(s.snap, format.FolderKey(c.Task.Ino))
	c.Moved = visited != c.place
	return err
}

func (s *describer) hashPositions(dir format.Ino) (uint64, error) {
	if hash, known := s.positions[dir]; known || dir == format.RootIno {
		return hash, nil
	}
	above, pos, err := inode.FirstLink(s.snap, dir)
	if err != nil {
		return 0, err
	}
	s.positions[dir] = 0 // ends a loop, which only damage could make
	hash, err := s.hashPositions(above)
	if err != nil {
		delete(s.positions, dir)
		return 0, err
	}
	s.positions[dir] = hashWith(binary.BigEndian.AppendUint64(nil, hash), pos)
	return s.positions[dir], nil
}

func hashWith(p []byte, n uint64) uint64 {
	sum := blake3.Sum256(binary.BigEndian.AppendUint64(p, n))
	return binary.BigEndian.Uint64(sum[:])
}

// A RuleMatcher applies the rules to the files of one snapshot. It uses the paths
// that the agent sees, whoever is asking.
type RuleMatcher struct{ describer describer }

// NewRuleMatcher returns a matcher for the rules of a configuration.
func NewRuleMatcher(store *inode.Store, snap node.Snapshot, cfg *config.Config) *RuleMatcher {
	return &RuleMatcher{describer{store: store, snap: snap, names: changes.NewPathResolver(store, snap, inode.Caller{}), config: cfg}}
}

// MatchesNoRule reports whether a regular file has a name, and no rule applies to it.
func (m *RuleMatcher) MatchesNoRule(in *inode.Inode) (bool, error) {
	if !m.describer.config.MayMatchNoRule() || in.Nlink == 0 {
		return false, nil
	}
	p, err := m.describer.names.Path(in.Ino)
	if err != nil {
		return false, err
	}
	c := InodeInfo{Path: p}
	err = m.describer.describeRule(&c, in)
	return c.unmatched, err
}
