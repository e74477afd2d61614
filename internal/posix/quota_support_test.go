package posix_test

import (
	"errors"
	"fmt"
	"path"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A tenant uses one node by path.
type tenant struct {
	*testvol.Node
	t *testing.T
}

func twoTenants(t *testing.T, config string) (c *testvol.Cluster, a, b tenant) {
	c = testvol.New(t, 16, 64)
	a, b = tenant{c.Join(), t}, tenant{c.Join(), t}
	a.configure(config)
	return c, a, b
}

func wantErr(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (n tenant) configure(text string) {
	n.t.Helper()
	must(n.t, n.Reconfigure(n.t.Context(), []byte(text)))
}

func (n tenant) ino(p string) posix.Ino {
	n.t.Helper()
	ino := format.RootIno
	for name := range strings.SplitSeq(p, "/") {
		if name != "." {
			a, err := n.Lookup(n.t.Context(), ino, name)
			must(n.t, err)
			ino = a.Ino
		}
	}
	return ino
}

func (n tenant) at(p string) posix.Place {
	n.t.Helper()
	return posix.Place{Dir: n.ino(path.Dir(p)), Name: path.Base(p)}
}

func (n tenant) mkdir(paths ...string) {
	n.t.Helper()
	for _, p := range paths {
		_, err := n.Make(n.t.Context(), root, n.at(p).Dir, path.Base(p), posix.Spec{Mode: syscall.S_IFDIR | 0o755})
		must(n.t, err)
	}
}

func (n tenant) add(who posix.Caller, p string, blocks int) error {
	_, err := n.Make(n.t.Context(), who, n.at(p).Dir, path.Base(p), posix.Spec{Mode: 0o644})
	if err != nil {
		return err
	}
	return n.append(p, blocks)
}

func (n tenant) append(p string, blocks int) error {
	_, err := n.Write(n.t.Context(), n.ino(p), make([]byte, blocks*block), 0, posix.WriteOptions{Append: true})
	return err
}

func (n tenant) set(p string, change posix.AttrChange) error {
	_, err := n.SetAttr(n.t.Context(), root, n.ino(p), change)
	return err
}

func (n tenant) rm(p string) error { return n.Unlink(n.t.Context(), root, n.at(p).Dir, path.Base(p)) }

func (n tenant) mv(from, to string) error {
	return n.Rename(n.t.Context(), root, n.at(from), n.at(to), posix.RenameReplace)
}

func (n tenant) ln(from, to string) error {
	_, err := n.Link(n.t.Context(), n.ino(from), n.at(to).Dir, path.Base(to))
	return err
}

// uses returns the accounts that are not empty, by names such as "user 7" and "alpha".
func (n tenant) uses() map[string]format.Use {
	n.t.Helper()
	quotas, err := n.Quotas(n.t.Context(), root)
	must(n.t, err)
	uses := map[string]format.Use{}
	for _, q := range quotas {
		if q.Name == "" {
			q.Name = fmt.Sprint(q.Kind, " ", q.ID)
		}
		if q.Bytes != 0 || q.Files != 0 {
			uses[q.Name] = format.Use{Bytes: q.Bytes, Files: q.Files}
		}
	}
	return uses
}

func (n tenant) wantUse(account string, blocks, files int64) {
	n.t.Helper()
	if got, want := n.uses()[account], (format.Use{Bytes: blocks * block, Files: files}); got != want {
		n.t.Fatalf("%s uses %+v, want %+v", account, got, want)
	}
}

// wantRecount compares the totals with a walk of the tree. Each namespace is named by its path.
func (n tenant) wantRecount(namespaces ...string) {
	n.t.Helper()
	want, seen := map[string]format.Use{}, map[posix.Ino]bool{}
	n.walk(format.RootIno, "", func(p string, a posix.Attr) {
		accounts := []string{fmt.Sprint("user ", a.UID), fmt.Sprint("group ", a.GID)}
		for _, ns := range namespaces {
			if strings.HasPrefix(p, ns+"/") {
				accounts = append(accounts, ns)
			}
		}
		for _, name := range accounts {
			if !seen[a.Ino] {
				want[name] = want[name].Plus(format.Use{Bytes: int64(a.Blocks) * block, Files: 1})
			}
		}
		seen[a.Ino] = true
	})
	if got := n.uses(); !reflect.DeepEqual(got, want) {
		n.t.Fatalf("use is\n%v, but a recount gives\n%v", got, want)
	}
}

func (n tenant) walk(dir posix.Ino, prefix string, visit func(string, posix.Attr)) {
	n.t.Helper()
	entries, err := n.ReadDir(n.t.Context(), dir, 0, 1<<20)
	must(n.t, err)
	for _, e := range entries {
		a, err := n.Stat(n.t.Context(), e.Ino)
		must(n.t, err)
		visit(prefix+e.Name, a)
		if e.Type == format.Directory {
			n.walk(e.Ino, prefix+e.Name+"/", visit)
		}
	}
}
