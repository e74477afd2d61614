package agent

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestRulesChooseReposAndDelays(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("a") + s.repo("b") + `
[[rule]]
match = "*.tmp"
copies = []
[[rule]]
match = "later"
archive_after = "1d"
[[rule]]
min_size = "1K"
archive_after = "0s"
[[rule]]
copies = ["b"]
archive_after = "1s"
`)
	s.startAgent()
	start := time.Now()
	small, large := s.create(format.RootIno, "small", []byte("x")), s.create(format.RootIno, "large", random(1, 2000))
	temporary, later := s.create(format.RootIno, "x.tmp", []byte("x")), s.create(format.RootIno, "later", []byte("x"))
	s.awaitArchived(small)
	if waited := time.Since(start); waited < time.Second-time.Millisecond {
		t.Fatalf("archived after %v, before its time", waited)
	}
	s.awaitArchived(large)
	s.await("one task is left", func() bool { return len(s.tasks()) == 1 })
	got := []string{s.copies(small), s.copies(large), s.copies(temporary), s.copies(later)}
	if task := s.tasks()[0].Task; strings.Join(got, ",") != "b,a b,," || task.Ino != later || task.Due.Before(start.Add(23*time.Hour)) {
		t.Fatalf("copies %q, task %+v", got, task)
	}
}

func TestRenamesBringFilesUnderRules(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + soon + "match = \"keep/**\"\n")
	s.startAgent()
	keep, top := s.mkdir(format.RootIno, "keep"), s.mkdir(format.RootIno, "top")
	file, deep := s.create(format.RootIno, "f", []byte("1")), s.create(s.mkdir(top, "sub"), "g", []byte("2"))
	s.awaitIdle()
	s.expectState(file, inode.StateNew)
	s.expectState(deep, inode.StateNew)
	for _, name := range []string{"f", "top"} {
		s.must(s.Rename(s.ctx, inode.Place{Dir: format.RootIno, Name: name}, inode.Place{Dir: keep, Name: name}, fs.RenameReplace))
	}
	s.awaitArchived(file, deep)
	if path, _ := s.decode(deep); path != "keep/top/sub/g" {
		t.Fatalf("the object has the path %q", path)
	}
}

func TestANewConfigurationReachesOldFiles(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.startAgent()
	data := random(1, 2*mib+7)
	ino := s.create(format.RootIno, "f", data)
	s.awaitIdle()
	s.configure(s.repo("a") + never)
	s.await("the file waits", func() bool { return len(s.tasks()) == 1 })
	s.configure(s.repo("a") + soon)
	s.awaitArchived(ino)

	// An offline file is copied from repo to repo, and takes no room on the device.
	s.release(ino)
	s.configure(s.repo("a") + s.repo("b", `chunk_size = "100K"`) + soon)
	s.await("the new repo has a copy", func() bool { return s.copies(ino) == "a b" })
	s.expectState(ino, inode.StateOffline)
	s.must(os.RemoveAll(filepath.Join(s.dir, "a")))
	s.expect(ino, data)
}

func TestAFailingFileStopsNoOtherAndOutlivesTheAgent(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("good") + s.repo("bad") + soon + "match = \"bad\"\ncopies = [\"bad\"]\n" + soon + "copies = [\"good\"]\n")
	s.repos.beforePut.set(func(_ context.Context, name string) error {
		if name == "bad" {
			return errors.New("out of order")
		}
		return nil
	})
	leave := s.startAgent()
	bad := s.create(format.RootIno, "bad", []byte("1"))
	s.await("it has failed three times", func() bool {
		tasks := s.tasks()
		return len(tasks) == 1 && tasks[0].Task.Tries >= 3 && tasks[0].Task.Cause == "out of order"
	})
	s.awaitArchived(s.create(format.RootIno, "good", []byte("2")))
	leave()
	s.expectState(bad, inode.StateNew)
	s.repos.beforePut.set(nil)
	s.startAgent()
	s.awaitArchived(bad)
	s.awaitIdle()
}

func TestAHugeFileTakesTurns(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold", `chunk_size = "64K"`) + soon)
	s.tuning.batchTime = 200 * time.Millisecond
	huge := s.create(format.RootIno, "huge", random(1, 4*mib))
	var hurry atomic.Bool
	s.repos.afterPut.set(func(context.Context, string) error {
		if !hurry.Load() {
			time.Sleep(250 * time.Millisecond)
		}
		return nil
	})
	s.startAgent()
	s.await("the huge file is begun", func() bool { return s.repos.puts.Load() > 0 })
	s.awaitArchived(s.create(format.RootIno, "small", []byte("x")))
	s.expectState(huge, inode.StateNew)
	hurry.Store(true)
	s.awaitArchived(huge)
	if s.repos.puts.Load() != 65 {
		t.Fatalf("%d objects, want 65", s.repos.puts.Load())
	}
}

func TestConfigureRefusesAndChangesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	stored := strings.Replace(s.repo("used"), "parity = 1", "parity = 0", 1) + never + "copies = [\"used\"]\n"
	s.configure(s.repo("idle") + stored)
	s.startAgent()
	s.archive(s.create(format.RootIno, "f", []byte("x")))
	warnings, err := policy.Configure(s.ctx, s.Member, []byte("\xef\xbb\xbf"+strings.ReplaceAll(stored, "\n", "\r\n")))
	if err != nil || len(warnings) != 1 || !strings.Contains(warnings[0], "no parity") {
		t.Fatal("dropping a repo with no copies:", warnings, err)
	}
	s.must(os.MkdirAll(filepath.Join(s.dir, "taken", "0", "something"), 0o700))
	for text, want := range map[string]string{
		s.repo("new"):                            "repo used holds copies",
		s.repo("new") + "colour = 1\n" + stored:  "line 6",
		s.repo("new") + s.repo("taken") + stored: "taken",
	} {
		if _, err := policy.Configure(s.ctx, s.Member, []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
		now, err := s.Files.Config.Text(s.ctx)
		if _, made := os.Stat(filepath.Join(s.dir, "new")); err != nil || string(now) != stored || made == nil {
			t.Fatalf("after %q, the configuration is %q, and the new folder: %v", want, now, made)
		}
	}
	if err := s.Files.Config.Apply(s.ctx, nil); err == nil {
		t.Fatal("SetConfig dropped a repo that holds copies")
	}
}

func TestANewOwnerOrXattrBringsAFileUnderARule(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("a") + s.repo("b") + soon + "owner = 7\ncopies = [\"a\"]\n" + soon + "xattr = \"user.tier=cold\"\ncopies = [\"b\"]\n")
	s.startAgent()
	inos := s.createMany(3, 10)
	s.must(s.SetXattr(s.ctx, inos[2], "user.tier", []byte("hot"), 0))
	s.awaitIdle()
	_, err := s.SetAttr(s.ctx, inos[0], fs.AttrChange{UID: new(uint32(7))})
	s.must(errors.Join(err, s.SetXattr(s.ctx, inos[1], "user.tier", []byte("cold"), 0)))
	s.awaitArchived(inos[:2]...)
	if got := s.copies(inos[0]) + "," + s.copies(inos[1]) + "," + s.copies(inos[2]); got != "a,b," {
		t.Fatalf("copies %q", got)
	}
}

func TestACancelledCopyIsOnlyPutOff(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + soon)
	inos := s.createMany(2, 10)
	files, err := s.Catalog.Backlog.DescribeWithTasks(s.ctx, inos)
	s.must(err)
	s.must(s.Catalog.Backlog.Cancel(s.ctx, files[:1], time.Now()))
	s.must(s.Catalog.Backlog.Cancel(s.ctx, files[1:], time.Now().Add(-backlog.CancelFor)))
	s.startAgent()
	s.awaitArchived(inos[1])
	s.await("one task is left", func() bool { return len(s.tasks()) == 1 })
	if w, waiting := s.tasks()[0].PendingCopy(time.Now()); !waiting || !w.Cancelled || time.Until(w.Due) < 23*time.Hour {
		t.Fatalf("the file waits: %v, %+v", waiting, w)
	}
	s.write(inos[0], []byte("new"), 0)
	s.awaitArchived(inos[0])
}
