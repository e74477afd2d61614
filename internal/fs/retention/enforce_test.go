package retention_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A new way in may know nothing of retention.
func TestAnOperationThatMakesNoCheckIsRefused(t *testing.T) {
	s := newSite(t)
	a, ctx := s.join(0), t.Context()
	a.Mkdir("d")
	a.add("d/f")
	a.hold("d/f")
	ino, dir := a.Ino("d/f"), a.Ino("d")
	do := func(ino format.Ino, change func(inode.Op, *inode.Inode) error) error {
		return a.Inodes.Do(ctx, node.Adding, func(o inode.Op) error {
			in, err := o.Load(ino, lock.Write)
			if err != nil {
				return err
			}
			return change(o, in)
		})
	}
	saved := func(edit func(*inode.Inode)) func(inode.Op, *inode.Inode) error {
		return func(o inode.Op, in *inode.Inode) error {
			edit(in)
			o.Save(in)
			return nil
		}
	}
	unlink := func(from format.Ino, name string) func(inode.Op, *inode.Inode) error {
		return func(o inode.Op, _ *inode.Inode) error {
			d, err := o.LoadDirectory(from, lock.Write)
			if err != nil {
				return err
			}
			e, err := d.Find(name)
			d.Remove(e, &inode.Inode{Ino: e.Ino}, format.Unlinked)
			return err
		}
	}
	for name, change := range map[string]func(inode.Op, *inode.Inode) error{
		"mode":    saved(func(in *inode.Inode) { in.Mode ^= 1 }),
		"owner":   saved(func(in *inode.Inode) { in.UID++ }),
		"size":    saved(func(in *inode.Inode) { in.Size-- }),
		"mtime":   saved(func(in *inode.Inode) { in.Mtime = time.Time{} }),
		"version": saved(func(in *inode.Inode) { in.DataVersion++ }),
		"name":    unlink(dir, "f"),
		"erase":   func(o inode.Op, in *inode.Inode) error { o.Erase(in); return nil },
		"xattr":   func(o inode.Op, in *inode.Inode) error { o.PutXattr(in, "user.x", nil); return nil },
		"bytes":   func(o inode.Op, in *inode.Inode) error { return filedata.Write(o, in, []byte("x"), 0) },
	} {
		wantRefused(t, name, do(ino, change))
	}
	wantRefused(t, "the directory's name", do(dir, unlink(format.RootIno, "d")))

	forget := saved(func(in *inode.Inode) { in.Retention = format.Retention{} })
	must(t, errors.Join(do(ino, forget), do(dir, forget)))
	wantRefused(t, "a write-back", errorOf(a.Write(ctx, ino, []byte("x"), 0, fs.WriteOptions{WriteBack: true})))
	wantRefused(t, "a rename", a.Mv("d", "e"))
	got := []byte{1}
	if _, _, err := a.Read(ctx, ino, got, 0, filedata.ReadOptions{}); err != nil || got[0] != 0 {
		t.Errorf("the file begins with %v: %v", got, err)
	}
	s.finish()
}

func TestAFolderIsFixedJustWhileAFileBelowItIs(t *testing.T) {
	s := newSite(t)
	hosts, rng := []host{s.join(0), s.join(0)}, rand.New(rand.NewPCG(3, 4))
	a, dirs := hosts[0], []string{"a", "a/a", "a/a/a", "a/b", "b", "b/a", "c"}
	a.Mkdir(dirs...)
	var files [6][]string
	for i := range files {
		for j := range 1 + i%3 {
			files[i] = append(files[i], fmt.Sprint(dirs[rng.IntN(len(dirs))], "/f", i, j))
		}
		a.add(files[i][0])
		for _, name := range files[i][1:] {
			must(t, a.Ln(files[i][0], name))
		}
	}
	var held [len(files)]bool
	var until [len(files)]time.Duration
	for range testvol.Scale(60) {
		h, i := hosts[rng.IntN(2)], rng.IntN(len(files))
		switch rng.IntN(5) {
		case 0:
			h.hold(files[i][0])
			held[i] = true
		case 1:
			must(t, h.retainFor(files[i][0], 2*day))
			until[i] = s.time.Monotonic() + 2*day
		case 2:
			a.pass(day)
		default:
			h.unhold(files[i][0])
			held[i] = false
		}
		dir, fixed := dirs[rng.IntN(len(dirs))], false
		for i, names := range files {
			for _, name := range names {
				fixed = fixed || strings.HasPrefix(name, dir+"/") && (held[i] || until[i] > s.time.Monotonic())
			}
		}
		h, moved := hosts[rng.IntN(2)], []string{"moved", path.Join(path.Dir(dir), "renamed")}[rng.IntN(2)]
		if fixed {
			wantRefused(t, "a rename of "+dir, h.Mv(dir, moved))
		} else {
			must(t, h.Mv(dir, moved))
			must(t, h.Mv(moved, dir))
		}
	}
	s.finish()
}

func TestAHoldEndsTheWritesOfNodesThatShareAFileOrRenameItsFolder(t *testing.T) {
	s := newSite(t)
	a, b, ctx := s.join(0), s.join(0), t.Context()
	a.Mkdir("d", "d/e")
	a.add("d/e/f")
	ino, dir := a.Ino("d/e/f"), a.Ino("d/e")
	var work sync.WaitGroup
	untilRefused := func(step func(i int) error) {
		work.Go(func() {
			var err error
			for i := 0; err == nil; i++ {
				err = step(i)
			}
			wantRefused(t, "the last try", err)
		})
	}
	for n, h := range []host{a, b} {
		untilRefused(func(i int) error {
			return errorOf(h.Write(ctx, ino, make([]byte, 8192), uint64(i%64*2+n)*8192, fs.WriteOptions{}))
		})
	}
	untilRefused(func(i int) error {
		names := []inode.Place{{Dir: format.RootIno, Name: "d"}, {Dir: format.RootIno, Name: "moved"}}
		return b.Rename(ctx, names[i%2], names[1-i%2], fs.RenameReplace)
	})
	testvol.Await(t, "sharing", func() bool { return b.Node.Node.Counters().SharedChanges.Load() > 0 })
	must(t, errorOf(a.Hold(ctx, ino)))
	before, err := a.Stat(ctx, ino)
	must(t, err)
	work.Wait()
	if after, err := b.Stat(ctx, ino); err != nil || after.DataVersion != before.DataVersion || after.Size != before.Size {
		t.Errorf("the file was %+v, and is %+v: %v", before, after, err)
	}

	// A directory keeps its count while nodes share it.
	shared := b.Node.Node.Counters().SharedChanges.Load()
	for n, h := range []host{a, b} {
		work.Go(func() {
			for i := 0; b.Node.Node.Counters().SharedChanges.Load() == shared && !t.Failed(); i++ {
				if _, err := h.Make(ctx, dir, fmt.Sprintf("rank%d.%d", n, i), fs.Spec{Mode: 0o644}); err != nil {
					t.Error(err)
				}
			}
		})
	}
	work.Wait()
	s.finish()
}

func TestRetentionWorksOnAFullVolume(t *testing.T) {
	s := newSite(t)
	a, ctx := s.join(0), t.Context()
	a.add("early", "late", "data", "filler")
	must(t, a.retainFor("early", day))
	value := make([]byte, 60_000)
	for _, fill := range []func(i int) error{
		func(int) error { return a.Append("data", 64) },
		func(i int) error {
			_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(value)
			return a.SetXattr(ctx, a.Ino("filler"), fmt.Sprint("user.", i), value, 0)
		},
	} {
		var err error
		for i := 0; err == nil; i++ {
			err = fill(i)
		}
		if !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}
	}
	a.hold("late")
	must(t, a.retainFor("late", day))
	wantRefused(t, "a removal", a.Rm("early"))
	a.pass(day)
	a.unhold("late")
	must(t, errors.Join(a.Rm("early"), a.Rm("late")))
	s.finish()
}

func TestRetentionNeedsItsFeature(t *testing.T) {
	t.Parallel()
	c := testvol.New(t, 8, 8)
	v := c.Volume()
	v.Super.Features &^= format.FeatureRetention
	n, err := c.TryJoinVolume(v)
	must(t, err)
	h := host{PathFS: testvol.PathFS{Node: n, T: t}, Control: retention.NewControl(n.Inodes)}
	h.add("f")
	for _, err := range []error{
		h.retainFor("f", day), errorOf(h.Hold(t.Context(), h.Ino("f"))), n.Files.Config.Apply(t.Context(), []byte(masters)),
	} {
		if !errors.Is(err, syscall.EOPNOTSUPP) {
			t.Errorf("without the feature: %v", err)
		}
	}
	c.Stop()
}
