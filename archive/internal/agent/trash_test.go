package agent

import (
	"errors"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/trash"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const noTrash = "[trash]\nkeep = \"0s\"\n"

func (s *site) trash() (all []trash.Entry) {
	s.Helper()
	s.must(s.Trash().List(s.ctx, "/", func(page []trash.Entry) error {
		all = append(all, page...)
		return nil
	}))
	return all
}

func (s *site) expectTrash(want string) []trash.Entry {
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

func (s *site) restore(e trash.Entry, name string) format.Ino {
	s.Helper()
	a, err := s.Trash().RestoreAt(s.ctx, &e, inode.Place{Dir: format.RootIno, Name: name})
	s.must(err)
	return a.Ino
}

func (s *site) unlink(dir format.Ino, name string) {
	s.Helper()
	s.must(s.Unlink(s.ctx, dir, name))
}

func TestEachArchivedVersionCanBeRestored(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("a", `chunk_size = "64K"`) + s.repo("b") + never)
	s.startAgent()
	dir, first := s.mkdir(format.RootIno, "d"), random(1, 20*64*kib)
	ino := s.create(dir, "f", first)
	s.create(dir, "never archived", first[:1])
	s.archive(ino)
	written := s.stat(ino).Mtime
	s.write(ino, []byte("tail"), 40*64*kib)
	second := append(append(first[:len(first):len(first)], make([]byte, len(first))...), "tail"...)
	s.expectTrash("d/f:1310720:false ")
	s.archive(ino)

	mode := uint32(0o600)
	_, err := s.SetAttr(s.ctx, ino, fs.AttrChange{Mode: &mode, UID: new(uint32(7))})
	s.must(errors.Join(err, s.SetXattr(s.ctx, ino, "user.note", []byte("kept"), 0)))
	s.unlink(dir, "f")
	s.unlink(dir, "never archived")
	s.must(s.Rmdir(s.ctx, format.RootIno, "d"))
	s.awaitIdle()
	s.gc()
	entries := s.expectTrash("d/f:1310720:false d/f:2621444:true ")
	if _, err := s.Trash().RestoreAt(s.ctx, &entries[0], inode.Place{Dir: format.RootIno, Name: "."}); !errors.Is(err, syscall.EINVAL) {
		t.Fatal(err)
	}
	old, last := s.restore(entries[0], "old"), s.restore(entries[1], "last")
	s.expectTrash("")
	if _, err := s.Trash().RestoreAt(s.ctx, &entries[0], inode.Place{Dir: format.RootIno, Name: "twice"}); !errors.Is(err, trash.ErrNotInTrash) {
		t.Fatal(err)
	}

	s.configure(s.repo("a", `chunk_size = "64K"`) + s.repo("b") + never + noTrash)
	s.gc()
	s.expectState(old, inode.StateOffline)
	note, err := s.GetXattr(s.ctx, last, "user.note")
	if a := s.stat(old); string(note) != "kept" || err != nil || a.Mode&0o777 != mode || a.UID != 7 || !a.Mtime.Equal(written) || s.copies(old) != "a b" {
		t.Fatalf("%+v, with the note %q, %v", a, note, err)
	}
	if a := s.stat(last); a.OfflineBytes > uint64(len(first)+blockdev.BlockSize) {
		t.Fatalf("the hole is gone: %+v", a)
	}
	s.expect(old, first)
	s.expect(last, second)
	s.unlink(format.RootIno, "old")
	s.unlink(format.RootIno, "last")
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
	ino := s.create(format.RootIno, "f", data)
	s.create(format.RootIno, "queued", data[:1])
	s.archive(ino)
	s.release(ino)
	open, _, err := s.Open(s.ctx, ino)
	s.must(err)
	s.unlink(format.RootIno, "f")
	s.unlink(format.RootIno, "queued")
	s.awaitIdle()
	s.gc()
	s.expect(ino, data)
	s.must(open.Close(s.ctx))
	s.gc()
	s.expectObjects(0)
}

func TestTheLastCopyOfAChangedFileOutlivesTheTrash(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	ino := s.create(format.RootIno, "f", []byte("old"))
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
	s.create(format.RootIno, "earlier", nil)
	page, err := s.Query().Changes(s.ctx, changes.Query{})
	s.must(err)
	s.unlink(format.RootIno, "earlier")
	dir := s.mkdir(format.RootIno, "d")
	s.archive(s.create(dir, "f", []byte("x")))
	s.unlink(dir, "f")
	s.must(s.Rmdir(s.ctx, format.RootIno, "d"))
	s.await("the earlier deletion has expired", func() bool {
		time.Sleep(100 * time.Millisecond)
		_, err := s.Query().Changes(s.ctx, changes.Query{After: page.Next})
		return errors.Is(err, changes.ErrCursorExpired)
	})
	if e := s.expectTrash("d/f:1:true ")[0]; e.DeletedDirs != 1 || e.Location().DeletedDir(0).Mode&0o777 != 0o755 {
		t.Fatalf("%+v", e)
	}
}

func TestRestoringIsBoundByNamespaces(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	drop, frozen := s.mkdir(format.RootIno, "drop"), s.mkdir(format.RootIno, "frozen")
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
		to    format.Ino
		want  error
	}{{0, format.RootIno, syscall.EACCES}, {1, frozen, syscall.EACCES}, {0, drop, nil}, {1, format.RootIno, nil}} {
		if _, err := s.Trash().RestoreAt(s.ctx, &entries[c.entry], inode.Place{Dir: c.to, Name: "f"}); !errors.Is(err, c.want) {
			t.Errorf("%+v gives %v", c, err)
		}
	}
}
