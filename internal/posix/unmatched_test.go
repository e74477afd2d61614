package posix_test

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A counter takes an agent's steps by hand, on a volume whose one rule matches nothing.
type counter struct {
	*testing.T
	*testvol.Node
}

func newCounter(t *testing.T) counter {
	c := counter{t, testvol.New(t, 16, 64).Join()}
	must(t, c.Reconfigure(t.Context(), []byte("[repo.r]\ntype = 'erasure'\npath = '/r/{block}'\ndata = 2\nparity = 1\n[[rule]]\nmin_size = '1G'\n")))
	return c
}

func (c counter) file(name string) posix.Ino {
	a, err := c.Make(c.Context(), posix.Caller{}, 1, name, posix.Spec{Mode: 0o644})
	must(c.T, err)
	return a.Ino
}

// follow passes all changes, and returns the tasks that are then due. If blind, it adds none.
func (c counter) follow(blind bool) []posix.Candidate {
	for more := true; more; {
		news, err := c.Backlog().News(c.Context(), 100)
		must(c.T, err)
		var tasks []format.Task
		for _, file := range news.Candidates {
			if !blind && (file.Miscounted() || file.Tasked) {
				tasks = append(tasks, format.Task{Ino: file.Task.Ino, Due: time.Now()})
			}
		}
		must(c.T, c.Backlog().Pass(c.Context(), news, tasks))
		more = news.More
	}
	due, err := c.Backlog().Due(c.Context(), time.Now(), 100)
	must(c.T, err)
	return due
}

func (c counter) work(due []posix.Candidate) {
	for i := range due {
		must(c.T, c.Backlog().Recount(c.Context(), &due[i]))
		must(c.T, c.Backlog().Done(c.Context(), due[i].Task))
	}
}

func (c counter) want(files, bytes uint64, counting bool) {
	c.Helper()
	must(c.T, c.Node.Node.Sync(c.Context()))
	b, err := c.Backlog().Measure(c.Context())
	if err != nil || b.Unmatched.Files != files || b.Unmatched.Bytes != bytes || b.Counting != counting {
		c.Fatalf("got %+v, %v; want %d files of %d bytes", b, err, files, bytes)
	}
}

func TestAnOlderJudgementDoesNotOverwriteANewerCount(t *testing.T) {
	c := newCounter(t)
	ino := c.file("f")
	slow := c.follow(false)
	_, err := c.Write(t.Context(), ino, []byte("data"), 0, posix.WriteOptions{})
	must(t, err)
	c.work(c.follow(false))
	c.work(slow)
	c.want(1, 4, false)
}

func TestFilesThatAnOlderBuildPassedAreCountedAfresh(t *testing.T) {
	c := newCounter(t)
	c.file("deleted")
	c.work(c.follow(false))
	must(t, c.Unlink(t.Context(), posix.Caller{}, 1, "deleted"))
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
