package transfer

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An unlistable tree cannot list one directory.
type unlistable struct {
	tree.Tree
	dir string
}

func (u unlistable) List(dir, prefix string, each func([]tree.Entry)) error {
	if dir == u.dir {
		return syscall.EIO
	}
	return u.Tree.List(dir, prefix, each)
}

func (u unlistable) ListPaths(dir string, each func([]string)) error {
	if dir == u.dir {
		return syscall.EIO
	}
	return u.Tree.ListPaths(dir, each)
}

// An undescribable tree lists its regular files with an error.
type undescribable struct{ tree.Tree }

func (u undescribable) List(dir, prefix string, each func([]tree.Entry)) error {
	return u.Tree.List(dir, prefix, func(page []tree.Entry) {
		for i := range page {
			if page[i].IsRegular() {
				page[i] = tree.Entry{Path: page[i].Path, Err: syscall.EIO}
			}
		}
		each(page)
	})
}

// failingReads fails the reads whose path and offset, as "PATH@OFFSET", end in a suffix.
func failingReads(suffix string) func(tree.Tree) tree.Tree {
	return func(t tree.Tree) tree.Tree {
		return hookedTree{t, func(paths ...string) error {
			if len(paths) > 0 && strings.HasSuffix(paths[0], suffix) {
				return syscall.EIO
			}
			return nil
		}}
	}
}

func TestAPartialFileOutlastsASourceThatCannotBeSeen(t *testing.T) {
	for name, wrap := range map[string]func(tree.Tree) tree.Tree{
		"listed":    func(t tree.Tree) tree.Tree { return unlistable{t, "dir"} },
		"described": func(t tree.Tree) tree.Tree { return undescribable{t} },
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t)
			p.write("dir/large", bytes.Repeat([]byte("x"), 4<<20))
			for _, p.wrapA = range []func(tree.Tree) tree.Tree{failingReads("@3670016"), wrap} {
				if counts, err := p.copy(); err != nil || counts.Failed.Load() != 1 {
					t.Fatal(err, p.failures)
				}
			}
			p.wrapA = nil
			counts, err := p.copy()
			must(t, err)
			p.wantCopied()
			if counts.Resumed.Load() == 0 {
				t.Fatal("the partial file was thrown away")
			}
		})
	}
}

func TestASealedFileIsCopiedAgain(t *testing.T) {
	p := newPair(t)
	p.write("f", []byte("right"))
	_, err := p.copy()
	must(t, err)
	sealed := filepath.Join(p.dst, "f")
	info, err := os.Stat(sealed)
	must(t, err)
	must(t, os.WriteFile(sealed, []byte("wrong"), 0))
	must(t, os.Chtimes(sealed, info.ModTime(), info.ModTime()))
	must(t, unix.Setxattr(sealed, format.SuspectXattr, []byte("0 644"), 0))
	_, err = p.copy()
	must(t, err)
	p.wantCopied()
}

func TestXattrsStayWhenTheirSourceCannotBeRead(t *testing.T) {
	p := newPair(t)
	p.write("f", []byte("x"))
	_, err := p.copy()
	must(t, err)
	copied := filepath.Join(p.dst, "f")
	must(t, unix.Setxattr(copied, "user.k", []byte("v"), 0))
	hasIt := func() bool {
		_, err := unix.Getxattr(copied, "user.k", nil)
		return err == nil
	}
	p.wrapA = failingReads("@0")
	if _, err := p.copy(); err != nil || p.failures["f"] == nil || !hasIt() {
		t.Fatalf("with a source that cannot be read: %v, %v; the xattr is there: %v", err, p.failures, hasIt())
	}
	p.wrapA = nil
	if _, err := p.copy(); err != nil || len(p.failures) > 0 || hasIt() {
		t.Fatalf("with one that lacks the xattr: %v, %v; the xattr is there: %v", err, p.failures, hasIt())
	}
}
