package tests

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"
)

// In each case b has x and y in use, and a moves them to another parent. b's first look at them is inside a rename.
func TestRenameOfADirectoryInUseThatAnotherNodeMoved(t *testing.T) {
	c, a, b := pair(t)
	for i, r := range []struct {
		from, to string
		flags    uint
		want     string
	}{
		{"new/x", "to/x", 0, "./new/y/g ./to/f ./to/x/f"},
		{"new/x", "old/z", 0, "./new/y/g ./old/z/f ./to/f"},
		{"new/x", "to/f", unix.RENAME_EXCHANGE, "./new/x ./new/y/g ./to/f/f"},
		{"new/x", "new/y", unix.RENAME_EXCHANGE, "./new/x/g ./new/y/f ./to/f"},
		{"to/f", "new/x", unix.RENAME_EXCHANGE, "./new/x ./new/y/g ./to/f/f"},
		{"new/x/f", "new/y/g", 0, "./new/y/g ./to/f"},
		{"to/f", "new/x/f", 0, "./new/x/f ./new/y/g"},
		{"to", "new/x/to", 0, "./new/x/f ./new/x/to/f ./new/y/g"},
	} {
		top := fmt.Sprint(i)
		c.sh(`mkdir -p "$1"/{old/{x,y},new,to}; cd "$1"; echo f > old/x/f; echo g > old/y/g; echo to > to/f`, a.path(top))
		// The second look finds the names cached.
		c.sh(`ls -lR "$1" "$1"`, b.path(top))
		x, y := b.open(top+"/old/x", os.O_RDONLY), b.open(top+"/old/y", os.O_RDONLY)
		c.sh(`mv "$1"/old/{x,y} "$1/new"`, a.path(top))
		c.sh(`stat "$1"/{f,.} "$2"/{g,.}`, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), x.Fd()), fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), y.Fd()))

		if err := unix.Renameat2(unix.AT_FDCWD, b.path(top, r.from), unix.AT_FDCWD, b.path(top, r.to), r.flags); err != nil {
			t.Fatalf("%+v: %v", r, err)
		}
		// What the kernel had cached under the descriptors must not outlive the rename.
		throughDescriptors := func(n *node) string {
			return c.sh(`for d in "$@"; do stat -c '%i %z' "$d"/{.,f,g} 2>/dev/null || true; done`,
				n.byHandle(x), n.byHandle(y))
		}
		c.wantText(throughDescriptors(b), throughDescriptors(a))
		for _, n := range []*node{b, a} {
			c.wantText(c.sh(`cd "$1"; find . -type f | sort | xargs`, n.path(top)), r.want+"\n")
		}
	}
}

// While b is renaming something else, its kernel refuses to move a directory that is in use.
func TestRenameOfADirectoryThatTheKernelCouldNotMove(t *testing.T) {
	c, a, b := pair(t)
	c.sh(`mkdir b/{old,new,to,here,there}; touch b/here/f`)
	for i, refusals := 0, 0; refusals < 5; i++ {
		if i == 1000 {
			t.Fatalf("the kernel refused only %d of %d moves, so this tests little", refusals, i)
		}
		name := fmt.Sprint(i)
		c.must(os.Mkdir(b.path("old", name), 0o755))
		inUse := b.open("old/"+name, os.O_RDONLY)
		c.must(unix.Rename(a.path("old", name), a.path("new", name)))

		var stop atomic.Bool
		var other sync.WaitGroup
		started := make(chan struct{})
		other.Go(func() {
			for begin := sync.OnceFunc(func() { close(started) }); !stop.Load(); begin() {
				if err := errors.Join(unix.Rename(b.path("here/f"), b.path("there/f")), unix.Rename(b.path("there/f"), b.path("here/f"))); err != nil {
					t.Error(err)
				}
			}
		})
		<-started
		if _, err := os.Stat(b.path("new", name)); errors.Is(err, unix.ESTALE) {
			refusals++
		}
		stop.Store(true)
		other.Wait()
		c.must(unix.Rename(b.path("new", name), b.path("to", name)))
		c.must(unix.Rename(b.path("to", name), b.path("new", name)))
		c.must(inUse.Close())
	}
}

// byHandle returns a path that leads, through this node's mount, to what a descriptor has open.
func (n *node) byHandle(f *os.File) string {
	n.c.t.Helper()
	handle, _, err := unix.NameToHandleAt(int(f.Fd()), "", unix.AT_EMPTY_PATH)
	n.c.must(err)
	fd, err := n.openHandle(handle, unix.O_PATH)
	n.c.must(err)
	n.c.t.Cleanup(func() { unix.Close(fd) })
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd)
}

func (n *node) openHandle(handle unix.FileHandle, flags int) (int, error) {
	mount, err := os.Open(n.dir)
	if err != nil {
		return -1, err
	}
	defer mount.Close()
	return unix.OpenByHandleAt(int(mount.Fd()), handle, flags|unix.O_CLOEXEC)
}

func TestHandlesHoldAcrossNodesRenamesAndRemounts(t *testing.T) {
	c, a, b := pair(t)
	c.sh(`mkdir -p a/d/e/dir; echo kept > a/d/e/f; touch a/d/e/dir/inner a/d/gone; ln -s target a/d/link`)
	handles := map[string]unix.FileHandle{}
	for _, name := range []string{".", "d/e/f", "d/e/dir", "d/gone", "d/link"} {
		handle, _, err := unix.NameToHandleAt(unix.AT_FDCWD, a.path(name), 0)
		c.must(err)
		handles[name] = handle
	}
	c.sh(`mv a/d/e a/moved; rm a/d/gone`)
	a.restart()
	for _, n := range []*node{a, b} {
		through := func(name, script string) string {
			fd, err := n.openHandle(handles[name], unix.O_PATH)
			c.must(err)
			defer unix.Close(fd)
			return c.sh(script, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd))
		}
		c.wantText(through("d/e/f", `cat "$1"`), "kept\n")
		c.wantText(through("d/e/dir", `cd "$1"; env pwd -P; ls`), n.path("moved", "dir")+"\ninner\n")
		c.wantText(through("d/link", `stat -L -c %F "$1"`), "symbolic link\n")
		c.wantText(through(".", `ls "$1/"`), "d\nmoved\n")
		_, err := n.openHandle(handles["d/gone"], unix.O_RDONLY)
		c.wantErrno("the handle of a deleted file", err, unix.ESTALE)
	}
}

func TestListingEndsThoughItsReaderRenamesEachEntry(t *testing.T) {
	const files = 1000
	c, a, _ := pair(t)
	c.sh(`mkdir a/d; cd a/d; seq "$1" | xargs touch`, fmt.Sprint(files))
	dir := a.open("d", os.O_RDONLY)
	for pass := range 2 {
		seen := 0
		for ; seen <= files; seen++ {
			names, err := dir.Readdirnames(1)
			if errors.Is(err, io.EOF) {
				break
			}
			c.must(err)
			c.must(os.Rename(a.path("d", names[0]), a.path("d", names[0]+"x")))
		}
		if seen != files {
			t.Fatalf("pass %d listed %d names of %d", pass, seen, files)
		}
		_, err := dir.Seek(0, io.SeekStart)
		c.must(err)
	}
}

func TestTheNameThatTheFUSELibraryKeepsIsLikeAnyOther(t *testing.T) {
	c, _, _ := pair(t)
	got := c.sh(`n=.go-fuse-epoll-hack; ls -A a; test ! -e a/$n
		echo one > a/$n; cat b/$n; mv b/$n b/other; ln a/other a/$n; cat b/$n; rm a/$n
		mkdir a/$n; rmdir b/$n; mkfifo a/$n; rm a/$n; ln -s other a/$n; cat b/$n`)
	c.wantText(got, "one\none\none\n")
}
