package backlog_test

import (
	"context"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A counter takes an agent's steps by hand, on a volume whose one rule matches nothing.
type counter struct {
	*testing.T
	*testvol.Node
}

func newCounter(t *testing.T) counter {
	c := counter{t, testvol.New(t, 16, 64).Join()}
	must(t, c.Files.Config.Apply(t.Context(), []byte("[repo.r]\ntype = 'erasure'\npath = '/r/{block}'\ndata = 2\nparity = 1\n[[rule]]\nmin_size = '1G'\n")))
	return c
}

func (c counter) file(name string) format.Ino {
	a, err := c.Make(c.Context(), 1, name, fs.Spec{Mode: 0o644})
	must(c.T, err)
	return a.Ino
}

// follow passes all changes, and returns the tasks that are then due. If blind, it adds none.
func (c counter) follow(blind bool) []backlog.InodeInfo {
	for more := true; more; {
		batch, err := c.Catalog.Backlog.NextChanges(c.Context(), 100)
		must(c.T, err)
		var tasks []format.Task
		for _, file := range batch.Inodes {
			if !blind && (file.Miscounted() || file.Tasked) {
				tasks = append(tasks, format.Task{Ino: file.Task.Ino, Due: time.Now()})
			}
		}
		must(c.T, c.Catalog.Backlog.Advance(c.Context(), batch, tasks))
		more = batch.More
	}
	due, err := c.Catalog.Backlog.Due(c.Context(), time.Now(), 100)
	must(c.T, err)
	return due
}

func (c counter) work(due []backlog.InodeInfo) {
	for i := range due {
		must(c.T, c.Catalog.Backlog.Recount(c.Context(), &due[i]))
		must(c.T, c.Catalog.Backlog.Done(c.Context(), due[i].Task))
	}
}

func (c counter) want(files, bytes uint64, counting bool) {
	c.Helper()
	must(c.T, c.Node.Node.Commits.Sync(c.Context()))
	b, err := c.Catalog.Backlog.Measure(c.Context())
	if err != nil || b.Unmatched.Files != files || b.Unmatched.Bytes != bytes || b.Counting != counting {
		c.Fatalf("got %+v, %v; want %d files of %d bytes", b, err, files, bytes)
	}
}

func TestAnOlderDescriptionDoesNotOverwriteANewerCount(t *testing.T) {
	c := newCounter(t)
	ino := c.file("f")
	slow := c.follow(false)
	_, err := c.Write(t.Context(), ino, []byte("data"), 0, fs.WriteOptions{})
	must(t, err)
	c.work(c.follow(false))
	c.work(slow)
	c.want(1, 4, false)
}

func TestFilesThatAnOlderBuildPassedAreCountedAfresh(t *testing.T) {
	c := newCounter(t)
	c.file("deleted")
	c.work(c.follow(false))
	must(t, c.Unlink(t.Context(), 1, "deleted"))
	c.file("a")
	c.file("b")
	c.follow(true)
	must(t, c.ForgetCounted(t.Context()))
	c.want(1, 0, true)

	c.work(c.follow(false))
	c.want(2, 0, false)
	c.follow(false)
	if items, err := c.TallyItems(t.Context()); err != nil || items != 3 {
		t.Errorf("%d items are left for two files and their total: %v", items, err)
	}
}

// ForgetCounted rewrites the agent's cursor as a build without the count of unmatched files would.
func (c counter) ForgetCounted(ctx context.Context) error {
	return c.Inodes.Do(ctx, node.Removing, func(o inode.Op) error {
		cursor, err := o.AgentCursor(lock.Write)
		if err == nil {
			o.Put(format.ItemAgent.Key(), format.AgentCursor{Position: cursor.Position, Round: cursor.Round}.Encode())
		}
		return err
	})
}

// TallyItems returns how many items the counts of all rounds have.
func (c counter) TallyItems(ctx context.Context) (count int, err error) {
	err = c.Inodes.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		keys, err := inode.FirstKeys(snap, format.UnmatchedKey(0, 0), format.ItemFolders.Key().EndOfID(), 1<<20)
		count = len(keys)
		return err
	})
	return count, err
}
