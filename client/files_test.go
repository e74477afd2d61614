package client_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

func TestPathsStayInTheVolume(t *testing.T) {
	s := newSite(t)
	s.must(s.Mkdir(s.ctx, "/dir", 0o755))
	file := s.write("dir/\xff", []byte("x"))
	for target, name := range map[string]string{"/dir": "absolute", "../..": "dir/above", "../dir": "dir/self"} {
		s.must(s.Symlink(s.ctx, target, name))
	}
	for _, name := range []string{"/dir/\xff", "dir/../dir/\xff", "dir/self/self/\xff", "dir/self/../dir/./\xff"} {
		if s.stat(name).Ino != file.Ino {
			t.Errorf("%q is another file", name)
		}
	}
	for name, want := range map[string]error{
		"..": syscall.EXDEV, "absolute": syscall.EXDEV, "dir/above": syscall.EXDEV, "dir/\xff/..": syscall.ENOTDIR,
		"": fs.ErrNotExist, "a\x00b": syscall.EINVAL, strings.Repeat("n", 256): syscall.ENAMETOOLONG,
	} {
		s.want(failure(s.Stat(s.ctx, name)), want)
	}
	s.want(s.Remove(s.ctx, "/"), syscall.EINVAL)
	s.want(s.Rename(s.ctx, "dir/..", "new"), syscall.EBUSY)
	s.want(s.Mkdir(s.ctx, ".", 0o755), fs.ErrExist)
	s.want(failure(s.OpenFile(s.ctx, "dir/\xff", os.O_RDONLY|os.O_TRUNC, 0)), syscall.EINVAL)
	s.want(failure(s.OpenFile(s.ctx, "dir/\xff", syscall.O_DIRECT, 0)), syscall.EINVAL)
	for _, ino := range []client.Ino{0, 1 << 40, math.MaxUint64} {
		s.want(failure(s.StatIno(s.ctx, ino)), fs.ErrNotExist)
		s.want(failure(s.OpenIno(s.ctx, ino)), fs.ErrNotExist)
	}
}

func TestAttributes(t *testing.T) {
	s := newSite(t)
	if a := s.write("f", []byte("four")); a.Mode != 0o644 || int(a.UID) != os.Geteuid() || int(a.GID) != os.Getegid() || a.State != client.StateNew {
		t.Errorf("a new file has %+v", a)
	}
	then := time.Unix(1e9, 5)
	s.must(s.SetAttr(s.ctx, "f", client.AttrChange{Mode: new(fs.ModeSetuid | 0o500), UID: new(uint32(7)), Size: new(int64(2)), Mtime: then}))
	if a := s.stat("f"); a.Mode != fs.ModeSetuid|0o500 || a.UID != 7 || a.Size != 2 || !a.Mtime.Equal(then) || a.Atime.Before(time.Now().Add(-time.Hour)) {
		t.Errorf("after SetAttr it has %+v", a)
	}
	s.must(s.SetAttr(s.ctx, "f", client.AttrChange{UID: new(uint32(8))}))
	if s.stat("f").Mode != 0o500 {
		t.Error("a new owner left it setuid")
	}
	s.want(s.SetAttr(s.ctx, "f", client.AttrChange{Size: new(int64(-1))}), syscall.EINVAL)
	s.want(s.SetAttr(s.ctx, "f", client.AttrChange{GID: new(uint32(math.MaxUint32))}), syscall.EINVAL)

	s.must(errors.Join(s.SetXattr(s.ctx, "f", "user.b", []byte("1")), s.SetXattr(s.ctx, "f", "user.a", nil), s.SetXattr(s.ctx, "f", "user.c", nil)))
	must(s.GetXattr(s.ctx, "f", "user.b"))[0] = '2'
	s.must(s.RemoveXattr(s.ctx, "f", "user.c"))
	s.want(failure(s.GetXattr(s.ctx, "f", "user.c")), syscall.ENODATA)
	if names, value := must(s.ListXattrs(s.ctx, "f")), must(s.GetXattr(s.ctx, "f", "user.b")); !slices.Equal(names, []string{"user.a", "user.b"}) || string(value) != "1" {
		t.Errorf("it has xattrs %q, and value %q", names, value)
	}
}

func TestAnOpenFileOutlivesItsName(t *testing.T) {
	s := newSite(t)
	a := s.writeAt("f", []byte("end"), 3*mib)
	f := must(s.OpenIno(s.ctx, a.Ino))
	s.must(s.join(client.Options{}).Remove(s.ctx, "f"))
	p := make([]byte, 8)
	if at, n := must(f.Seek(0, unix.SEEK_DATA)), must(f.Read(p)); at != 3*mib || string(p[:n]) != "end" || must(f.Seek(0, unix.SEEK_HOLE)) != 0 {
		t.Errorf("read %q at %d", p[:n], at)
	}
	s.must(f.Close())
	s.want(f.Close(), fs.ErrClosed)
	s.want(failure(f.Read(p)), fs.ErrClosed)
	s.want(failure(s.StatIno(s.ctx, a.Ino)), fs.ErrNotExist)
}

func TestANameThatIsReplacedIsNeverMissing(t *testing.T) {
	s := newSite(t)
	s.write("f", nil)
	ctx, stop := context.WithCancel(s.ctx)
	var readers sync.WaitGroup
	defer readers.Wait()
	defer stop()
	readers.Go(func() {
		for ctx.Err() == nil && !t.Failed() {
			s.want(s.compare("f", nil), nil)
		}
	})
	for range 500 {
		must(s.MakeBatch(s.ctx, ".", []client.NewFile{{Name: "f", Mode: 0o644, Replace: true}}))
	}
}

func TestMakeBatch(t *testing.T) {
	s := newSite(t)
	then := time.Unix(1e9, 0)
	inos, err := s.MakeBatch(s.ctx, "/", []client.NewFile{
		{Name: "plain", Mode: 0o666, Data: random(1, mib+1)},
		{Name: "plain"},
		{Name: "copy", Mode: 0o666, Meta: &client.Meta{UID: new(uint32(7)), Mtime: then, Xattrs: map[string][]byte{"user.k": {1}}}},
		{Name: "dir", Mode: fs.ModeDir | 0o777},
		{Name: "link", Mode: fs.ModeSymlink, Target: "plain"},
		{Name: "null", Mode: fs.ModeDevice | fs.ModeCharDevice | 0o600, Rdev: unix.Mkdev(1, 3)},
		{Name: "a/b"},
		{Name: "odd", Mode: fs.ModeIrregular},
		{Name: "wide", Mode: fs.ModeDevice, Rdev: 1 << 32},
		{Name: "large", Data: make([]byte, 8*mib+1)},
	})
	batch, ok := errors.AsType[*client.BatchError](err)
	if !ok || !errors.Is(err, fs.ErrExist) || !strings.Contains(err.Error(), "4 more of 10") {
		t.Fatal(err)
	}
	for i, want := range []error{nil, fs.ErrExist, nil, nil, nil, nil, syscall.EINVAL, syscall.EINVAL, syscall.EINVAL, syscall.EFBIG} {
		s.want(batch.Errs[i], want)
		if (inos[i] == 0) != (want != nil) {
			t.Errorf("file %d has inode %d", i, inos[i])
		}
	}
	s.expect("link", random(1, mib+1))
	var modes []string
	for _, e := range must(s.ReadDir(s.ctx, ".")) {
		modes = append(modes, fmt.Sprint(e.Name(), " ", must(e.Info()).Mode()))
	}
	if want := []string{"copy -rw-rw-rw-", "dir drwxr-xr-x", "link Lrwxrwxrwx", "null Dcrw-------", "plain -rw-r--r--"}; !slices.Equal(modes, want) {
		t.Errorf("made %q, want %q", modes, want)
	}
	if a := s.stat("copy"); a.Ino != inos[2] || a.UID != 7 || int(a.GID) != os.Getegid() || !a.Mtime.Equal(then) || a.Atime.Before(a.Btime.Add(-time.Hour)) ||
		must(s.GetXattr(s.ctx, "copy", "user.k"))[0] != 1 || s.stat("null").Rdev != unix.Mkdev(1, 3) {
		t.Errorf("the copy has %+v", a)
	}
	s.want(failure(s.MakeBatch(s.ctx, "plain", nil)), syscall.ENOTDIR)
}

func TestChanges(t *testing.T) {
	s := newSite(t)
	gone := s.write("gone", nil)
	since := must(s.Changes(s.ctx, client.Query{})).Next
	file := s.write("f", []byte("x"))
	s.must(s.Remove(s.ctx, "gone"))
	page := must(s.Changes(s.ctx, client.Query{Since: since, Limit: 2}))
	rest := must(s.Changes(s.ctx, client.Query{Since: page.Changes[0].Cursor}))
	if c := rest.Changes; !page.More || rest.More || page.Changes[0].Ino != file.Ino || len(c) != 2 ||
		c[0].Type != fs.ModeDir || c[0].Path != "." || c[1].Ino != gone.Ino || !c[1].Deleted || c[1].Path != "gone" {
		t.Errorf("got %+v and %+v", page, rest)
	}
	if c := must(s.Changes(s.ctx, client.Query{Data: true, NoPaths: true})).Changes; len(c) != 1 || c[0].Ino != file.Ino || c[0].Path != "" {
		t.Errorf("the changes of data are %+v", c)
	}
	s.want(failure(s.Changes(s.ctx, client.Query{Since: since[1:]})), client.ErrBadCursor)
}

func TestFS(t *testing.T) {
	s := newSite(t)
	s.startArchive("")
	s.must(errors.Join(s.Mkdir(s.ctx, "a", 0o755), s.Mkdir(s.ctx, "a/empty", 0o700), s.Mkdir(s.ctx, "many", 0o755)))
	s.write("a/nothing", nil)
	s.writeAt("a/sparse", []byte("end"), 20_000)
	offline := s.write("offline", random(1, 5000))
	s.must(errors.Join(s.Link(s.ctx, "offline", "a/linked"), s.Symlink(s.ctx, "../offline", "a/symlink")))
	s.must(s.Archive(s.ctx, offline.Ino))
	s.must(s.Release(s.ctx, offline.Ino, offline.Version))
	s.expectState("a/linked", client.StateOffline)
	many := make([]client.NewFile, testvol.Scale(12))
	for i := range many {
		many[i] = client.NewFile{Name: fmt.Sprint(i), Mode: 0o644, Data: []byte{byte(i)}}
	}
	must(s.MakeBatch(s.ctx, "many", many))
	s.must(fstest.TestFS(s.FS(s.ctx), "a/empty", "a/nothing", "a/sparse", "a/linked", "a/symlink", "offline", "many/11"))
	s.expect("a/symlink", random(1, 5000))
	if a := must(fs.Stat(s.FS(s.ctx), "a/linked")).Sys().(*client.Attr); a.Ino != offline.Ino || a.Nlink != 2 {
		t.Errorf("Sys gives %+v", a)
	}
}

func TestALargeDirectoryIsListedWhole(t *testing.T) {
	s := newSite(t)
	files := make([]client.NewFile, 3072)
	for i := range files {
		files[i].Name = fmt.Sprintf("%04d", len(files)-1-i)
	}
	must(s.MakeBatch(s.ctx, ".", files))
	for i, e := range must(fs.ReadDir(s.FS(s.ctx), "."))[:len(files)] {
		if e.Name() != fmt.Sprintf("%04d", i) {
			t.Fatalf("entry %d is %v", i, e)
		}
	}
	dir := must(s.Open(s.ctx, "."))
	defer dir.Close()
	if first, rest := must(dir.ReadDir(2500)), must(dir.ReadDir(2500)); len(first) != 2500 || len(rest) != 572 {
		t.Errorf("listed %d and %d", len(first), len(rest))
	}
	must(dir.Seek(0, 0))
	if len(must(dir.ReadDir(-1))) != len(files) {
		t.Error("a seek did not rewind it")
	}
}

func TestNamespacesBindItAsBatch(t *testing.T) {
	s := newSite(t)
	s.must(s.Mkdir(s.ctx, "ns", 0o755))
	s.write("ns/f", []byte("x"))
	s.startArchive("[namespace.ns]\npath = \"/ns\"\nbatch = [\"rm\", \"rd\"]\n")
	s.expect("ns/f", []byte("x"))
	s.want(failure(s.OpenFile(s.ctx, "ns/f", os.O_WRONLY, 0)), fs.ErrPermission)
	s.want(s.Remove(s.ctx, "ns/f"), fs.ErrPermission)
}
