package check_test

import (
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestAFileTruncatedWhileOffline(t *testing.T) {
	f := newFixture(t, 0)
	f.archive()
	f.files = nil
	c := testvol.On(t, f.disk)
	n := c.Join()
	for _, size := range []uint64{5000, 20000} {
		must(n.SetAttr(f.Context(), f.inos["/one"], fs.AttrChange{Size: &size}))
	}
	c.Stop()
	f.wantClean()
	wantCut := func(path string, length uint64) func(*fixture, *testvol.Node) {
		return func(f *fixture, n *testvol.Node) {
			a := must(lookup(f, n, path))
			cut := must(n.Catalog.Copies.Cut(f.Context(), a.Ino, a.DataVersion))
			if a.Size != 20000 || a.Blocks != 2 || a.OnlineBytes != 0 || cut != (format.Truncation{Base: a.ArchivedVersion, Length: length}) {
				f.Fatalf("it has %+v and %+v", a, cut)
			}
		}
	}
	key, damaged := format.TruncationKey(f.inos["/one"]), f.found("/one", "-one.damaged")
	runInjections(t, f, []injection{
		{name: "lost extent", want: "contents is missing", after: wantCut("/one", 5000), inject: func(x *tamper) { x.drop(x.extent("/one").Key(x.inos["/one"])) }},
		{name: "lost cut", want: "record of that is missing", after: wantCut(damaged, 8192), inject: func(x *tamper) { x.drop(key) }},
		{name: "another base", want: "missing or wrong", after: wantCut(damaged, 8192), inject: func(x *tamper) {
			x.put(key, (&format.Truncation{Base: 99, Length: 1}).Encode())
		}},
		{name: "stray cut", want: "not flagged", after: wantCut("/one", 5000), inject: func(x *tamper) {
			x.put(format.TruncationKey(x.inos["/a/two"]), (&format.Truncation{Base: 1, Length: 1}).Encode())
		}},
		{name: "stray flag", want: "record of that is missing", inject: func(x *tamper) {
			x.change("/a/two", func(in *format.Inode) { in.Flags |= format.FlagOfflineTruncated })
		}},
		{name: "lost inode", want: "inode is missing", inject: func(x *tamper) { x.drop(x.key("/one", format.TypeInode)) }},
	})
}
