package check_test

import (
	"errors"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

const namespaceConfig = "[namespace.n]\npath = 'a'\nmax_files = 3"

// wantNamespace finishes what a repair has left to the leader, and checks the use of the namespace.
func wantNamespace(files int64) func(*fixture, *testvol.Node) {
	return func(f *fixture, n *testvol.Node) {
		ok(f, n.Files.Config.Apply(f.Context(), []byte(namespaceConfig)))
		if q := must(n.Query().Quotas(f.Context()))[0]; q.Name != "n" || q.Files != files {
			f.Errorf("%+v, want %d files", q, files)
		}
		_, err := n.Make(f.Context(), must(lookup(f, n, "/a")).Ino, "more", fs.Spec{})
		if errors.Is(err, syscall.EDQUOT) != (files == 3) {
			f.Errorf("one more file: %v", err)
		}
	}
}

func TestNamespacesAndUse(t *testing.T) {
	f := newFixture(t, 0)
	c := testvol.On(t, f.disk)
	ok(t, c.Join().Files.Config.Apply(t.Context(), []byte(namespaceConfig)))
	c.Stop()
	f.wantClean()

	user, whole := format.UserAccount.Account(7), wantNamespace(3)
	tag := func(path string, change func(*format.Inode)) func(*tamper) {
		return func(x *tamper) { x.change(path, change) }
	}
	runInjections(t, f, []injection{
		{name: "wrong total", want: "user 7 is recorded with 8 files of 36865 bytes, but has 7 of 36864", inject: func(x *tamper) {
			x.put(user.Key(format.Departed), format.Usage{Bytes: 1, Files: 1}.Encode())
		}},
		{name: "malformed share", want: "malformed … user 7 is recorded with 0 files", inject: func(x *tamper) {
			k, _ := x.first(user.Key(format.Departed))
			x.put(k, []byte{0xff})
		}},
		{name: "share of no member", want: "has never joined", inject: func(x *tamper) { x.put(user.Key(99), nil) }},
		{
			name: "no tag", want: `"/a/b" … tagged for no namespace, but lies in namespace n`, after: whole,
			inject: tag("/a/b", func(in *format.Inode) { in.Namespace = 0 }),
		},
		{
			name: "top not flagged", want: "lies in the top of namespace n", after: whole,
			inject: tag("/a", func(in *format.Inode) { in.Flags &^= format.FlagNamespaceRoot }),
		},
		{name: "tag outside", want: `"/one" … tagged for namespace n`, after: whole, inject: func(x *tamper) {
			id := x.inode("/a").Namespace
			x.change("/one", func(in *format.Inode) { in.Namespace = id })
		}},
		{name: "no limits", want: "not in force", after: whole, inject: func(x *tamper) { x.drop(format.ItemLimits.Key()) }},
		{name: "passed over", want: `"/a/b/three" … passed it over`, after: whole, inject: func(x *tamper) {
			_, value := x.first(format.ItemLimits.Key())
			l := must(format.ParseLimits(value))
			l.Namespaces[0].Tagged = false
			x.put(format.ItemLimits.Key(), l.Encode())
			x.change("/a/b/three", func(in *format.Inode) { in.Namespace = 0 })
		}},
		{
			name: "folder lost", want: "does not lead to its folder", after: wantNamespace(0),
			moved: map[string]string{"/a/two": f.found("/a", "/two"), "/a/b/three": f.found("/a", "/b/three")},
			inject: func(x *tamper) {
				name, entry, backref := x.keys("/a")
				x.drop(name, entry, backref)
			},
		},
	})
}
