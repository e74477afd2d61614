package testvol

import (
	"fmt"
	"path"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A PathFS uses one node by path, and fails its test if a path leads nowhere.
type PathFS struct {
	*Node
	T *testing.T
}

// TwoNodes returns a small volume with a configuration, and two nodes of it.
func TwoNodes(t *testing.T, config string) (c *Cluster, a, b PathFS) {
	c = New(t, 16, 64)
	a, b = PathFS{c.Join(), t}, PathFS{c.Join(), t}
	a.Configure(config)
	return c, a, b
}

func (n PathFS) must(err error) {
	n.T.Helper()
	if err != nil {
		n.T.Fatal(err)
	}
}

// Configure applies a configuration.
func (n PathFS) Configure(text string) {
	n.T.Helper()
	n.must(n.Files.Config.Apply(n.T.Context(), []byte(text)))
}

// Ino returns the inode that a path names.
func (n PathFS) Ino(p string) format.Ino {
	n.T.Helper()
	ino := format.RootIno
	for name := range strings.SplitSeq(p, "/") {
		if name != "." {
			a, err := n.Lookup(n.T.Context(), ino, name)
			n.must(err)
			ino = a.Ino
		}
	}
	return ino
}

// At returns the directory and the last name of a path.
func (n PathFS) At(p string) inode.Place {
	n.T.Helper()
	return inode.Place{Dir: n.Ino(path.Dir(p)), Name: path.Base(p)}
}

// Mkdir makes directories.
func (n PathFS) Mkdir(paths ...string) {
	n.T.Helper()
	for _, p := range paths {
		_, err := n.Make(n.T.Context(), n.At(p).Dir, path.Base(p), fs.Spec{Mode: syscall.S_IFDIR | 0o755})
		n.must(err)
	}
}

// Add makes a user's file of some blocks.
func (n PathFS) Add(who inode.Caller, p string, blocks int) error {
	_, err := n.As(who).Make(n.T.Context(), n.At(p).Dir, path.Base(p), fs.Spec{Mode: 0o644})
	if err != nil {
		return err
	}
	return n.Append(p, blocks)
}

// Append adds blocks of zeros to a file.
func (n PathFS) Append(p string, blocks int) error {
	_, err := n.Write(n.T.Context(), n.Ino(p), make([]byte, blocks*blockdev.BlockSize), 0, fs.WriteOptions{Append: true})
	return err
}

// Set changes a file's attributes.
func (n PathFS) Set(p string, change fs.AttrChange) error {
	_, err := n.SetAttr(n.T.Context(), n.Ino(p), change)
	return err
}

// Rm removes a name.
func (n PathFS) Rm(p string) error { return n.Unlink(n.T.Context(), n.At(p).Dir, path.Base(p)) }

// Mv renames a file.
func (n PathFS) Mv(from, to string) error {
	return n.Rename(n.T.Context(), n.At(from), n.At(to), fs.RenameReplace)
}

// Ln gives a file another name.
func (n PathFS) Ln(from, to string) error {
	_, err := n.Link(n.T.Context(), n.Ino(from), n.At(to).Dir, path.Base(to))
	return err
}

// Uses returns the accounts that are not empty, by names such as "user 7" and "alpha".
func (n PathFS) Uses() map[string]format.Usage {
	n.T.Helper()
	quotas, err := n.Query().Quotas(n.T.Context())
	n.must(err)
	uses := map[string]format.Usage{}
	for _, q := range quotas {
		if q.Name == "" {
			q.Name = fmt.Sprint(q.Kind, " ", q.ID)
		}
		if q.Bytes != 0 || q.Files != 0 {
			uses[q.Name] = format.Usage{Bytes: q.Bytes, Files: q.Files}
		}
	}
	return uses
}

// WantUse requires the use of an account, as Uses names it.
func (n PathFS) WantUse(account string, blocks, files int64) {
	n.T.Helper()
	if got, want := n.Uses()[account], (format.Usage{Bytes: blocks * blockdev.BlockSize, Files: files}); got != want {
		n.T.Fatalf("%s uses %+v, want %+v", account, got, want)
	}
}

// WantRecount compares the totals with a walk of the tree. Each namespace is named by its path.
func (n PathFS) WantRecount(namespaces ...string) {
	n.T.Helper()
	want, seen := map[string]format.Usage{}, map[format.Ino]bool{}
	n.Walk(format.RootIno, "", func(p string, a inode.Attr) {
		accounts := []string{fmt.Sprint("user ", a.UID), fmt.Sprint("group ", a.GID)}
		for _, ns := range namespaces {
			if strings.HasPrefix(p, ns+"/") {
				accounts = append(accounts, ns)
			}
		}
		for _, name := range accounts {
			if !seen[a.Ino] {
				want[name] = want[name].Plus(format.Usage{Bytes: int64(a.Blocks) * blockdev.BlockSize, Files: 1})
			}
		}
		seen[a.Ino] = true
	})
	if got := n.Uses(); !reflect.DeepEqual(got, want) {
		n.T.Fatalf("use is\n%v, but a recount gives\n%v", got, want)
	}
}

// Walk visits all below a directory.
func (n PathFS) Walk(dir format.Ino, prefix string, visit func(string, inode.Attr)) {
	n.T.Helper()
	entries, err := n.ReadDir(n.T.Context(), dir, 0, 1<<20)
	n.must(err)
	for _, e := range entries {
		a, err := n.Stat(n.T.Context(), e.Ino)
		n.must(err)
		visit(prefix+e.Name, a)
		if e.Type == format.Directory {
			n.Walk(e.Ino, prefix+e.Name+"/", visit)
		}
	}
}
