package agent

import (
	"encoding/hex"
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestEarlyExpiryLosesNoDeletionAndNoPathInTheTrash(t *testing.T) {
	t.Parallel()
	s := newImage(t, 16)
	dev, err := blockdev.Open(s.image, blockdev.Options{})
	s.must(err)
	_, err = volume.Format(dev, volume.Layout{MetaBlocks: volume.MinMetaBlocks})
	s.must(errors.Join(err, dev.Close()))
	s.join()
	config := s.repo("cold") + "[[rule]]\nmatch = \"ballast/**\"\ncopies = []\n" + never
	s.configure(config)
	leave := s.startAgent()
	dir := s.mkdir(format.RootIno, "dir")
	s.archive(s.create(dir, "trashed", []byte("x")), s.create(format.RootIno, "kept", []byte("y")))
	start, err := s.Query().Changes(s.ctx, changes.Query{Limit: 100})
	s.must(err)
	leave()

	// The metadata backup has these two, and must hear that they have gone.
	s.unlink(dir, "trashed")
	s.must(s.Rmdir(s.ctx, format.RootIno, "dir"))
	for i := range 1000 {
		name := hex.EncodeToString(random(uint64(i), 120))
		s.create(format.RootIno, name, nil)
		s.unlink(format.RootIno, name)
	}
	ballast, count := s.mkdir(format.RootIno, "ballast"), 0
	for ; err == nil; count++ {
		var a inode.Attr
		if a, err = s.Make(s.ctx, ballast, fmt.Sprint(count), fs.Spec{Mode: 0o644}); err == nil {
			err = s.SetXattr(s.ctx, a.Ino, "user.ballast", random(uint64(count), 60*kib), 0)
		}
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}

	s.startAgent()
	s.await("the records have expired", func() bool {
		_, err := s.Query().Changes(s.ctx, changes.Query{After: start.Next, Limit: 1})
		return errors.Is(err, changes.ErrCursorExpired)
	})
	if trash := s.trash(); len(trash) != 1 || trash[0].Path != "dir/trashed" {
		t.Fatalf("the trash holds %+v", trash)
	}
	s.walk(ballast, "", func(_ string, at inode.Place, _ *inode.Attr) { s.unlink(at.Dir, at.Name) })
	s.archive(s.create(format.RootIno, "last", []byte("z")))
	want := s.tree()
	next, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	next.startAgent()
	next.expectTree(want)
}
