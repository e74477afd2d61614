package agent

import (
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These tests play the agent, one call at a time.

func TestTheCatalogueKeepsItsOrderOfSteps(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + s.repo("other"))
	catalog, ino := s.Catalog, s.create(format.RootIno, "f", random(1, 10000))
	version := s.stat(ino).DataVersion
	id, err := catalog.Objects.Begin(s.ctx, "cold")
	s.must(err)
	add := func(entry uint32, start, end uint64) error {
		return catalog.Copies.AddPart(s.ctx, ino, format.Part{
			Version: version, Repo: "cold", Start: start, End: end, Last: end == 10000,
			Object: id, Entry: entry, Runs: []format.Run{{Offset: start, Length: end - start}},
		})
	}
	refuse := func(what string, err error) {
		t.Helper()
		if err == nil {
			t.Fatal("accepted", what)
		}
	}
	refuse("a part of an object that is not durable", add(0, 0, 4096))
	s.must(catalog.Objects.MarkStored(s.ctx, format.Object{ID: id, Placement: []byte("somewhere"), Size: 1}))
	refuse("a copy that begins in the middle", add(0, 4096, 10000))
	s.must(add(0, 0, 4096))
	refuse("a gap", add(1, 8192, 10000))
	refuse("an overlap", add(1, 0, 10000))
	refuse("an entry that is taken", add(0, 4096, 10000))
	refuse("the seal of half a copy", catalog.Copies.Seal(s.ctx, ino, version, []string{"cold"}))
	s.must(add(1, 4096, 8192))
	refuse("a fork", add(2, 4096, 10000))
	s.must(add(2, 8192, 10000))
	refuse("the seal of one copy of two", catalog.Copies.Seal(s.ctx, ino, version, []string{"cold", "other"}))
	s.must(catalog.Copies.Seal(s.ctx, ino, version, []string{"cold"}))

	s.write(ino, []byte("x"), 0)
	version = s.stat(ino).DataVersion
	open, _, err := s.Open(s.ctx, ino)
	s.must(err)
	s.must(s.Unlink(s.ctx, format.RootIno, "f"))
	if err := add(3, 0, 10000); !errors.Is(err, syscall.ESTALE) {
		t.Fatal("a copy of a file with no name:", err)
	}
	s.must(open.Close(s.ctx))
	s.must(catalog.Objects.End(s.ctx, id))
	ino = s.create(format.RootIno, "g", random(1, 10000))
	version = s.stat(ino).DataVersion
	refuse("a part of an object that has been ended", add(3, 0, 10000))

	id, err = catalog.Objects.Begin(s.ctx, "other")
	s.must(err)
	s.configure(s.repo("cold"))
	refuse("an object in a repo that has been dropped", catalog.Objects.MarkStored(s.ctx, format.Object{ID: id, Placement: []byte("somewhere"), Size: 1}))
}

func TestTheBacklogLosesNoChangeInARace(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	tasks, ino := s.Catalog.Backlog, s.create(format.RootIno, "f", nil)
	due := func() []backlog.InodeInfo {
		found, err := tasks.Due(s.ctx, time.Now(), 10)
		s.must(err)
		return found
	}
	s.must(tasks.Add(s.ctx, []format.Task{{Ino: ino, Due: time.Now()}}))
	stale := due()[0].Task
	s.must(tasks.Add(s.ctx, []format.Task{{Ino: ino, Due: time.Now().Add(time.Hour)}}))
	s.must(tasks.Done(s.ctx, stale))
	stale.Due = time.Now().Add(time.Hour)
	s.must(tasks.Postpone(s.ctx, stale))
	if len(due()) != 1 {
		t.Fatal("work on an old change did away with the task for a new one")
	}

	news, err := tasks.NextChanges(s.ctx, 10)
	s.must(err)
	s.configure(s.repo("cold"))
	s.must(tasks.Advance(s.ctx, news, nil))
	if news, err = tasks.NextChanges(s.ctx, 10); err != nil || len(news.Inodes) != 1 {
		t.Fatal("the cursor passed a file that the new configuration had not judged:", news, err)
	}
	s.must(tasks.Advance(s.ctx, news, nil))
	if news, err = tasks.NextChanges(s.ctx, 10); err != nil || len(news.Inodes) != 0 {
		t.Fatal("the cursor did not move:", news, err)
	}
}
