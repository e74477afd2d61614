package fs_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func namespaceAt(name, path string) string {
	return fmt.Sprintf("[namespace.%s]\npath = %q\n", name, path)
}

func TestTheBordersOfANamespace(t *testing.T) {
	c, a, b := twoNodes(t, namespaceAt("x", "p/x")+namespaceAt("y", "p/y"))
	b.Mkdir("p/x/d", "empty")
	must(t, errors.Join(b.Add(root, "p/x/f", 1), b.Add(root, "out", 1)))
	for from, to := range map[string]string{"p/x/f": "p/y/f", "out": "p/x/d/out"} {
		wantErr(t, "rename "+from, a.Mv(from, to), syscall.EXDEV)
		wantErr(t, "link "+from, a.Ln(from, to), syscall.EXDEV)
	}
	wantErr(t, "rename a directory out", a.Mv("p/x/d", "d"), syscall.EXDEV)
	for from, to := range map[string]string{"p": "q", "p/x": "p/z", "empty": "p/y"} {
		wantErr(t, "rename "+from, b.Mv(from, to), syscall.EBUSY)
	}
	wantErr(t, "rmdir", b.Rmdir(t.Context(), b.Ino("p"), "y"), syscall.EBUSY)
	must(t, errors.Join(a.Mv("p/x/f", "p/x/d/f"), a.Ln("p/x/d/f", "p/x/g")))
	a.WantUse("x", 1, 2)

	if err := a.Files.Config.Apply(t.Context(), []byte(namespaceAt("z", "out/z"))); err == nil || !strings.Contains(err.Error(), `"out" is a file`) {
		t.Fatalf("a file in the way: %v", err)
	}
	a.Configure(namespaceAt("renamed", "p/x"))
	b.WantUse("renamed", 1, 2)
	must(t, errors.Join(b.Mv("out", "p/y/out"), b.Mv("p/y", "p/z")))
	a.Configure(namespaceAt("inner", "p/x/d"))
	b.WantUse("inner", 1, 1)
	a.Configure(namespaceAt("p", "p"))
	b.WantRecount("p")
	a.Configure("")
	must(t, errors.Join(b.Mv("p/x/g", "g"), b.Mv("p", "q")))
	finish(t, c)
}

func TestAHardLinkAcrossANewBorder(t *testing.T) {
	c, a, b := twoNodes(t, "")
	a.Mkdir("x", "y")
	must(t, errors.Join(a.Add(root, "x/f", 1), a.Ln("x/f", "f"), a.Add(root, "x/g", 2), a.Ln("x/g", "y/g")))
	b.Configure(namespaceAt("x", "x") + namespaceAt("y", "y"))
	a.WantUse("x", 3, 2)
	a.WantUse("y", 0, 0)
	wantErr(t, "another link outside", a.Ln("f", "f2"), syscall.EXDEV)
	must(t, a.Mv("f", "moved"))
	must(t, a.Node.Node.Leader.SyncAll(t.Context()))
	testcheck.Volume(t, testvol.On(t, c.Disk.Crash(0)).Volume())

	must(t, errors.Join(a.Rm("x/f"), a.Rm("x/g")))
	b.WantRecount("x", "y")
	finish(t, c)
}

func TestAFileWithNoNameTakesTheNamespaceOfItsFirst(t *testing.T) {
	c, a, _ := twoNodes(t, namespaceAt("x", "x")+"max_files = 1")
	ctx := t.Context()
	link := func(s fs.Session, name string) error {
		f, _, err := s.Create(ctx, format.RootIno, "", fs.Spec{Mode: 0o644})
		must(t, err)
		_, err = s.Link(ctx, f.Ino(), a.Ino("x"), name)
		return errors.Join(err, f.Close(ctx))
	}
	wantErr(t, "for a user", link(a.Files.Session(root, inode.Batch), "f"), syscall.EXDEV)
	must(t, link(a.Session, "f"))
	wantErr(t, "past the limit", link(a.Session, "g"), syscall.EDQUOT)
	a.WantRecount("x")
	finish(t, c)
}

// plant makes a tree under x, and returns its directories.
func (n pathFS) plant(dirs, filesEach int) []format.Ino {
	n.Mkdir("x")
	paths, inos := []string{"x"}, []format.Ino{n.Ino("x")}
	for i := range dirs {
		p := fmt.Sprint(paths[i/2], "/", i%2)
		n.Mkdir(p)
		paths, inos = append(paths, p), append(inos, n.Ino(p))
		for j := range filesEach {
			_, err := n.As(ann).Make(n.T.Context(), inos[i+1], fmt.Sprint(j+2), fs.Spec{Mode: 0o644})
			must(n.T, err)
		}
	}
	return inos
}

func TestTaggingMissesNothingThatMoves(t *testing.T) {
	for seed := range uint64(testvol.Scale(2)) {
		c, a, b := twoNodes(t, "")
		dirs := a.plant(62, 2)
		var done atomic.Bool
		var wg sync.WaitGroup
		for i, n := range []pathFS{a, b, b} {
			r := churn{rng: rand.New(rand.NewPCG(seed, uint64(i))), dirs: dirs[:len(dirs):len(dirs)], files: []format.Ino{a.Ino("x/0/2")}, oneSide: true}
			wg.Go(func() {
				for !done.Load() {
					r.step(n)
				}
			})
		}
		a.Configure(namespaceAt("x", "x"))
		done.Store(true)
		wg.Wait()
		b.WantRecount("x")
		finish(t, c)
	}
}

func TestTaggingOutlivesItsNode(t *testing.T) {
	c := testvol.New(t, 16, 64)
	a := newPathFS(c.Join(), t)
	a.plant(6, 150)
	// The fifth commit comes when only the top of the tree has been tagged.
	var flushes atomic.Int32
	b := c.JoinWatched(func(op testvol.Op) error {
		if op.Verb == testvol.Flush && flushes.Add(1) == 5 {
			return syscall.EIO
		}
		return nil
	})
	// The leader's own round may happen to take the work first.
	err := b.Files.Config.Apply(t.Context(), []byte(namespaceAt("x", "x")))
	if flushes.Load() >= 5 && (err == nil || !strings.Contains(err.Error(), "is stored")) {
		t.Fatalf("apply: %v", err)
	}
	testcheck.Volume(t, testvol.On(t, c.Disk.Crash(0)).Volume())
	b.Crash()
	testvol.Await(t, "the leader to finish", func() bool {
		quotas, err := a.Query().Quotas(t.Context())
		return err == nil && !quotas[0].Counting
	})
	a.WantRecount("x")
	finish(t, c)
}
