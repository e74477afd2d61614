package posix_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/testkit/sound"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func namespaceAt(name, path string) string {
	return fmt.Sprintf("[namespace.%s]\npath = %q\n", name, path)
}

func TestTheBordersOfANamespace(t *testing.T) {
	c, a, b := twoTenants(t, namespaceAt("x", "p/x")+namespaceAt("y", "p/y"))
	b.mkdir("p/x/d", "empty")
	must(t, errors.Join(b.add(root, "p/x/f", 1), b.add(root, "out", 1)))
	for from, to := range map[string]string{"p/x/f": "p/y/f", "out": "p/x/d/out"} {
		wantErr(t, "rename "+from, a.mv(from, to), syscall.EXDEV)
		wantErr(t, "link "+from, a.ln(from, to), syscall.EXDEV)
	}
	wantErr(t, "rename a directory out", a.mv("p/x/d", "d"), syscall.EXDEV)
	for from, to := range map[string]string{"p": "q", "p/x": "p/z", "empty": "p/y"} {
		wantErr(t, "rename "+from, b.mv(from, to), syscall.EBUSY)
	}
	wantErr(t, "rmdir", b.Rmdir(t.Context(), root, b.ino("p"), "y"), syscall.EBUSY)
	must(t, errors.Join(a.mv("p/x/f", "p/x/d/f"), a.ln("p/x/d/f", "p/x/g")))
	a.wantUse("x", 1, 2)

	if err := a.Reconfigure(t.Context(), []byte(namespaceAt("z", "out/z"))); err == nil || !strings.Contains(err.Error(), `"out" is a file`) {
		t.Fatalf("a file in the way: %v", err)
	}
	a.configure(namespaceAt("renamed", "p/x"))
	b.wantUse("renamed", 1, 2)
	must(t, errors.Join(b.mv("out", "p/y/out"), b.mv("p/y", "p/z")))
	a.configure(namespaceAt("inner", "p/x/d"))
	b.wantUse("inner", 1, 1)
	a.configure(namespaceAt("p", "p"))
	b.wantRecount("p")
	a.configure("")
	must(t, errors.Join(b.mv("p/x/g", "g"), b.mv("p", "q")))
	finish(t, c)
}

func TestAHardLinkAcrossANewBorder(t *testing.T) {
	c, a, b := twoTenants(t, "")
	a.mkdir("x", "y")
	must(t, errors.Join(a.add(root, "x/f", 1), a.ln("x/f", "f"), a.add(root, "x/g", 2), a.ln("x/g", "y/g")))
	b.configure(namespaceAt("x", "x") + namespaceAt("y", "y"))
	a.wantUse("x", 3, 2)
	a.wantUse("y", 0, 0)
	wantErr(t, "another link outside", a.ln("f", "f2"), syscall.EXDEV)
	must(t, a.mv("f", "moved"))
	must(t, a.Node.Node.SyncAll(t.Context()))
	sound.Check(t, testvol.On(t, c.Disk.Crash(0)).Volume())

	must(t, errors.Join(a.rm("x/f"), a.rm("x/g")))
	b.wantRecount("x", "y")
	finish(t, c)
}

func TestAFileWithNoNameTakesTheNamespaceOfItsFirst(t *testing.T) {
	c, a, _ := twoTenants(t, namespaceAt("x", "x")+"max_files = 1")
	link := func(ctx context.Context, name string) error {
		f, _, err := a.Create(ctx, root, format.RootIno, "", posix.Spec{Mode: 0o644})
		must(t, err)
		_, err = a.Link(ctx, f.Ino(), a.ino("x"), name)
		return errors.Join(err, f.Close(ctx))
	}
	wantErr(t, "for a user", link(posix.WithPurpose(t.Context(), posix.Batch), "f"), syscall.EXDEV)
	must(t, link(t.Context(), "f"))
	wantErr(t, "past the limit", link(t.Context(), "g"), syscall.EDQUOT)
	a.wantRecount("x")
	finish(t, c)
}

// plant makes a tree under x, and returns its directories.
func (n tenant) plant(dirs, filesEach int) []posix.Ino {
	n.mkdir("x")
	paths, inos := []string{"x"}, []posix.Ino{n.ino("x")}
	for i := range dirs {
		p := fmt.Sprint(paths[i/2], "/", i%2)
		n.mkdir(p)
		paths, inos = append(paths, p), append(inos, n.ino(p))
		for j := range filesEach {
			_, err := n.Make(n.t.Context(), ann, inos[i+1], fmt.Sprint(j+2), posix.Spec{Mode: 0o644})
			must(n.t, err)
		}
	}
	return inos
}

func TestTaggingMissesNothingThatMoves(t *testing.T) {
	for seed := range uint64(testvol.Scale(2)) {
		c, a, b := twoTenants(t, "")
		dirs := a.plant(62, 2)
		var done atomic.Bool
		var wg sync.WaitGroup
		for i, n := range []tenant{a, b, b} {
			r := churn{rng: rand.New(rand.NewPCG(seed, uint64(i))), dirs: dirs[:len(dirs):len(dirs)], files: []posix.Ino{a.ino("x/0/2")}, oneSide: true}
			wg.Go(func() {
				for !done.Load() {
					r.step(n)
				}
			})
		}
		a.configure(namespaceAt("x", "x"))
		done.Store(true)
		wg.Wait()
		b.wantRecount("x")
		finish(t, c)
	}
}

func TestTaggingOutlivesItsNode(t *testing.T) {
	c := testvol.New(t, 16, 64)
	a := tenant{c.Join(), t}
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
	err := b.Reconfigure(t.Context(), []byte(namespaceAt("x", "x")))
	if flushes.Load() >= 5 && (err == nil || !strings.Contains(err.Error(), "is stored")) {
		t.Fatalf("apply: %v", err)
	}
	sound.Check(t, testvol.On(t, c.Disk.Crash(0)).Volume())
	b.Crash()
	testvol.Await(t, "the leader to finish", func() bool {
		quotas, err := a.Quotas(t.Context(), root)
		return err == nil && !quotas[0].Counting
	})
	a.wantRecount("x")
	finish(t, c)
}
