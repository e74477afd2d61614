package fs_test

import (
	"bytes"
	"fmt"
	"reflect"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (n pathFS) contents(p string) []byte {
	n.T.Helper()
	buf := make([]byte, inode.MaxIO)
	size, _, err := n.Read(n.T.Context(), n.Ino(p), buf, 0, filedata.ReadOptions{})
	must(n.T, err)
	return buf[:size]
}

func TestBatchMakesWholeFiles(t *testing.T) {
	c, a, b := twoNodes(t, "")
	meta := &fs.Meta{UID: 7, GID: 8, Atime: time.Unix(5, 6), Mtime: time.Unix(7, 8), Xattrs: []format.Xattr{{Name: "user.k", Value: []byte("v")}}}
	files := []fs.NewFile{
		{Name: "dir", Spec: fs.Spec{Mode: syscall.S_IFDIR | 0o750}},
		{Name: "link", Spec: fs.Spec{Mode: syscall.S_IFLNK | 0o777, Target: "there"}},
		{Name: "kept", Spec: fs.Spec{Mode: 0o4711}, Meta: meta, Data: []byte("old")},
		{Name: "kept", Spec: fs.Spec{Mode: 0o4711}, Meta: meta, Data: []byte("new"), Replace: true},
		{Name: "sparse", Data: bytes.Repeat([]byte{1}, block+2), Runs: []format.Run{{Length: block}, {Offset: 3 * block, Length: 2}}},
	}
	for i := range 100 {
		files = append(files, fs.NewFile{Name: fmt.Sprint(i), Data: bytes.Repeat([]byte{byte(i)}, i*i*9)})
	}
	for i, made := range a.MakeBatch(t.Context(), format.RootIno, files) {
		wantErr(t, files[i].Name, made.Err, nil)
	}
	for _, f := range append(files[5:], files[3]) {
		if !bytes.Equal(b.contents(f.Name), f.Data) {
			t.Fatalf("%s has the wrong contents", f.Name)
		}
	}
	if want := append(append(bytes.Repeat([]byte{1}, block), make([]byte, 2*block)...), 1, 1); !bytes.Equal(b.contents("sparse"), want) {
		t.Fatal("the sparse file has the wrong contents")
	}
	d, err := b.Copier().Describe(t.Context(), b.Ino("kept"))
	must(t, err)
	if got := (&fs.Meta{UID: d.UID, GID: d.GID, Atime: d.Atime, Mtime: d.Mtime, Xattrs: d.Xattrs}); !reflect.DeepEqual(got, meta) || d.Mode != syscall.S_IFREG|0o4711 {
		t.Fatalf("kept has mode %o and %+v", d.Mode, got)
	}
	b.WantRecount()
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

func TestBatchRefusesOneFileAndMakesTheRest(t *testing.T) {
	c, a, _ := twoNodes(t, "[quota.user.7]\nmax_bytes = \"64K\"\n")
	user := inode.Caller{UID: 7, GID: 7}
	wantErr(t, "another's directory", a.As(user).MakeBatch(t.Context(), format.RootIno, []fs.NewFile{{Name: "x"}})[0].Err, syscall.EACCES)
	must(t, a.Set(".", fs.AttrChange{Mode: new(uint32(0o1777))}))
	must(t, a.Add(root, "roots", 1))
	own := func(name string) *fs.Meta {
		return &fs.Meta{UID: 7, GID: 7, Xattrs: []format.Xattr{{Name: name}}}
	}
	cases := []struct {
		file fs.NewFile
		want error
	}{
		{fs.NewFile{Name: "first", Meta: own("user.k")}, nil},
		{fs.NewFile{Name: "first"}, syscall.EEXIST},
		{fs.NewFile{Name: "roots", Replace: true}, syscall.EPERM},
		{fs.NewFile{Name: "gift", Meta: &fs.Meta{UID: 0, GID: 7}}, syscall.EPERM},
		{fs.NewFile{Name: "group", Meta: &fs.Meta{UID: 7, GID: 0}}, syscall.EPERM},
		{fs.NewFile{Name: "trusted", Meta: own("trusted.k")}, syscall.EPERM},
		{fs.NewFile{Name: "capable", Meta: own("security.capability")}, syscall.EPERM},
		{fs.NewFile{Name: "device", Spec: fs.Spec{Mode: syscall.S_IFBLK | 0o666}}, syscall.EPERM},
		{fs.NewFile{Name: "large", Data: make([]byte, 65<<10)}, syscall.EDQUOT},
		{fs.NewFile{Name: "first", Data: make([]byte, 65<<10), Replace: true}, syscall.EDQUOT},
		{fs.NewFile{Name: "a/b"}, syscall.EINVAL},
		{fs.NewFile{Name: "short", Data: []byte("x"), Runs: []format.Run{{Length: 2}}}, syscall.EINVAL},
		{fs.NewFile{Name: "askew", Data: []byte("x"), Runs: []format.Run{{Offset: 1, Length: 1}}}, syscall.EINVAL},
		{fs.NewFile{Name: "last", Data: []byte("x")}, nil},
	}
	var files []fs.NewFile
	for _, each := range cases {
		files = append(files, each.file)
	}
	for i, made := range a.As(user).MakeBatch(t.Context(), format.RootIno, files) {
		wantErr(t, files[i].Name, made.Err, cases[i].want)
	}
	a.WantUse("user 7", 1, 2)
	c.Stop()
	testcheck.Volume(t, c.Volume())
}
