package archive

import (
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/core"
)

const noTrash = "[trash]\nkeep = \"0s\"\n"

func (s *site) trash() (all []core.TrashEntry) {
	s.Helper()
	s.must(s.Trash(s.ctx, func(page []core.TrashEntry) error {
		all = append(all, page...)
		return nil
	}))
	return all
}

func (s *site) expectTrash(want string) []core.TrashEntry {
	s.Helper()
	all, got := s.trash(), ""
	for _, e := range all {
		got += fmt.Sprintf("%s:%d:%v ", e.Path, e.Size, e.Deleted)
	}
	if got != want {
		s.Fatalf("the trash has %q, want %q", got, want)
	}
	return all
}

func (s *site) restore(e core.TrashEntry, name string) core.Ino {
	s.Helper()
	a, err := s.Restore(s.ctx, &e, core.Place{Dir: core.Root, Name: name})
	s.must(err)
	return a.Ino
}

func (s *site) unlink(dir core.Ino, name string) {
	s.Helper()
	s.must(s.Unlink(s.ctx, core.Caller{}, dir, name))
}

func TestEachArchivedVersionCanBeRestored(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("a", `chunk_size = "64K"`) + s.repo("b") + never)
	s.startAgent()
	dir, first := s.mkdir(core.Root, "d"), random(1, 20*64*kib)
	ino := s.create(dir, "f", first)
	s.create(dir, "never archived", first[:1])
	s.archive(ino)
	written := s.stat(ino).Mtime
	s.write(ino, []byte("tail"), 40*64*kib)
	second := append(append(first[:len(first):len(first)], make([]byte, len(first))...), "tail"...)
	s.expectTrash("d/f:1310720:false ")
	s.archive(ino)

	mode := uint32(0o600)
	_, err := s.SetAttr(s.ctx, core.Caller{}, ino, core.AttrChange{Mode: &mode, UID: new(uint32(7))})
	s.must(errors.Join(err, s.SetXattr(s.ctx, core.Caller{}, ino, "user.note", []byte("kept"), 0)))
	s.unlink(dir, "f")
	s.unlink(dir, "never archived")
	s.must(s.Rmdir(s.ctx, core.Caller{}, core.Root, "d"))
	s.awaitIdle()
	s.gc()
	entries := s.expectTrash("d/f:1310720:false d/f:2621444:true ")
	if _, err := s.Restore(s.ctx, &entries[0], core.Place{Dir: core.Root, Name: "."}); !errors.Is(err, syscall.EINVAL) {
		t.Fatal(err)
	}
	old, last := s.restore(entries[0], "old"), s.restore(entries[1], "last")
	s.expectTrash("")
	if _, err := s.Restore(s.ctx, &entries[0], core.Place{Dir: core.Root, Name: "twice"}); !errors.Is(err, core.ErrNotInTrash) {
		t.Fatal(err)
	}

	s.configure(s.repo("a", `chunk_size = "64K"`) + s.repo("b") + never + noTrash)
	s.gc()
	s.expectState(old, core.StateOffline)
	note, err := s.GetXattr(s.ctx, last, "user.note", nil)
	if a := s.stat(old); string(note) != "kept" || err != nil || a.Mode&0o777 != mode || a.UID != 7 || !a.Mtime.Equal(written) || s.copies(old) != "a b" {
		t.Fatalf("%+v, with the note %q, %v", a, note, err)
	}
	if a := s.stat(last); a.OfflineBytes > uint64(len(first)+core.BlockSize) {
		t.Fatalf("the hole is gone: %+v", a)
	}
	s.expect(old, first)
	s.expect(last, second)
	s.unlink(core.Root, "old")
	s.unlink(core.Root, "last")
	s.gc()
	s.expectObjects(0)
}

// Case 21: a file is deleted while open, or while queued.
func TestADeletedFileKeepsItsCopyWhileOpen(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold", `chunk_size = "64K"`) + never + noTrash)
	s.startAgent()
	data := random(1, 20*64*kib)
	ino := s.create(core.Root, "f", data)
	s.create(core.Root, "queued", data[:1])
	s.archive(ino)
	s.release(ino)
	open, _, err := s.Open(s.ctx, ino)
	s.must(err)
	s.unlink(core.Root, "f")
	s.unlink(core.Root, "queued")
	s.awaitIdle()
	s.gc()
	s.expect(ino, data)
	s.must(open.Close())
	s.gc()
	s.expectObjects(0)
}

func TestTheLastCopyOfAChangedFileOutlivesTheTrash(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	ino := s.create(core.Root, "f", []byte("old"))
	s.archive(ino)
	s.write(ino, []byte("new"), 0)
	s.gc()
	s.expectObjects(1)
	s.archive(ino)
	s.gc()
	s.expectObjects(1)
	s.release(ino)
	s.expect(ino, []byte("new"))
}

func TestPathsInTheTrashOutliveTheRecordsOfDeletions(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + "[index]\nkeep_deletions = \"1ms\"\n")
	s.startAgent()
	s.create(core.Root, "earlier", nil)
	page, err := s.Changes(s.ctx, core.Query{})
	s.must(err)
	s.unlink(core.Root, "earlier")
	dir := s.mkdir(core.Root, "d")
	s.archive(s.create(dir, "f", []byte("x")))
	s.unlink(dir, "f")
	s.must(s.Rmdir(s.ctx, core.Caller{}, core.Root, "d"))
	s.await("the earlier deletion has expired", func() bool {
		time.Sleep(100 * time.Millisecond)
		_, err := s.Changes(s.ctx, core.Query{Since: page.Next})
		return errors.Is(err, core.ErrCursorExpired)
	})
	if e := s.expectTrash("d/f:1:true ")[0]; e.DeletedDirs != 1 || e.Grave(0).Mode&0o777 != 0o755 {
		t.Fatalf("%+v", e)
	}
}

func TestRestoringIsBoundByNamespaces(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	drop, frozen := s.mkdir(core.Root, "drop"), s.mkdir(core.Root, "frozen")
	s.archive(s.create(drop, "f", []byte("x")), s.create(frozen, "f", []byte("x")))
	s.unlink(drop, "f")
	s.unlink(frozen, "f")
	s.configure(s.repo("cold") + never + `
[namespace.drop]
path = "drop"
batch = ["rm", "wm", "wd"]
[namespace.frozen]
path = "frozen"
batch = ["rm", "rd"]
`)
	entries := s.expectTrash("drop/f:1:true frozen/f:1:true ")
	for _, c := range []struct {
		entry int
		to    core.Ino
		want  error
	}{{0, core.Root, syscall.EACCES}, {1, frozen, syscall.EACCES}, {0, drop, nil}, {1, core.Root, nil}} {
		if _, err := s.Restore(s.ctx, &entries[c.entry], core.Place{Dir: c.to, Name: "f"}); !errors.Is(err, c.want) {
			t.Errorf("%+v gives %v", c, err)
		}
	}
}
