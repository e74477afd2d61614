package archive

import (
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/core"
)

// These tests play the agent, one call at a time.

func TestTheCatalogueKeepsItsOrderOfSteps(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + s.repo("other"))
	catalog, ino := s.Catalog(), s.create(core.Root, "f", random(1, 10000))
	version := s.stat(ino).DataVersion
	id, err := catalog.BeginObject(s.ctx, "cold")
	s.must(err)
	add := func(entry uint32, start, end uint64) error {
		return catalog.AddPart(s.ctx, ino, core.Part{
			Version: version, Repo: "cold", Start: start, End: end, Last: end == 10000,
			Object: id, Entry: entry, Runs: []core.Run{{Offset: start, Length: end - start}},
		})
	}
	refuse := func(what string, err error) {
		t.Helper()
		if err == nil {
			t.Fatal("accepted", what)
		}
	}
	refuse("a part of an object that is not durable", add(0, 0, 4096))
	s.must(catalog.StoreObject(s.ctx, core.Object{ID: id, Placement: []byte("somewhere"), Size: 1}))
	refuse("a copy that begins in the middle", add(0, 4096, 10000))
	s.must(add(0, 0, 4096))
	refuse("a gap", add(1, 8192, 10000))
	refuse("an overlap", add(1, 0, 10000))
	refuse("an entry that is taken", add(0, 4096, 10000))
	refuse("the seal of half a copy", catalog.Seal(s.ctx, ino, version, []string{"cold"}))
	s.must(add(1, 4096, 8192))
	refuse("a fork", add(2, 4096, 10000))
	s.must(add(2, 8192, 10000))
	refuse("the seal of one copy of two", catalog.Seal(s.ctx, ino, version, []string{"cold", "other"}))
	s.must(catalog.Seal(s.ctx, ino, version, []string{"cold"}))

	s.write(ino, []byte("x"), 0)
	version = s.stat(ino).DataVersion
	open, _, err := s.Open(s.ctx, ino)
	s.must(err)
	s.must(s.Unlink(s.ctx, core.Caller{}, core.Root, "f"))
	if err := add(3, 0, 10000); !errors.Is(err, syscall.ESTALE) {
		t.Fatal("a copy of a file with no name:", err)
	}
	s.must(open.Close())
	s.must(catalog.EndObject(s.ctx, id))
	ino = s.create(core.Root, "g", random(1, 10000))
	version = s.stat(ino).DataVersion
	refuse("a part of an object that has been ended", add(3, 0, 10000))

	id, err = catalog.BeginObject(s.ctx, "other")
	s.must(err)
	s.configure(s.repo("cold"))
	refuse("an object in a repo that has been dropped", catalog.StoreObject(s.ctx, core.Object{ID: id, Placement: []byte("somewhere"), Size: 1}))
}

func TestTheBacklogLosesNoChangeInARace(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	backlog, ino := s.Backlog(), s.create(core.Root, "f", nil)
	due := func() []core.Candidate {
		found, err := backlog.Due(s.ctx, time.Now(), 10)
		s.must(err)
		return found
	}
	s.must(backlog.Add(s.ctx, []core.Task{{Ino: ino, Due: time.Now()}}))
	stale := due()[0].Task
	s.must(backlog.Add(s.ctx, []core.Task{{Ino: ino, Due: time.Now().Add(time.Hour)}}))
	s.must(backlog.Done(s.ctx, stale))
	stale.Due = time.Now().Add(time.Hour)
	s.must(backlog.Postpone(s.ctx, stale))
	if len(due()) != 1 {
		t.Fatal("work on an old change did away with the task for a new one")
	}

	news, err := backlog.News(s.ctx, 10)
	s.must(err)
	s.configure(s.repo("cold"))
	s.must(backlog.Pass(s.ctx, news, nil))
	if news, err = backlog.News(s.ctx, 10); err != nil || len(news.Candidates) != 1 {
		t.Fatal("the cursor passed a file that the new configuration had not judged:", news, err)
	}
	s.must(backlog.Pass(s.ctx, news, nil))
	if news, err = backlog.News(s.ctx, 10); err != nil || len(news.Candidates) != 0 {
		t.Fatal("the cursor did not move:", news, err)
	}
}
