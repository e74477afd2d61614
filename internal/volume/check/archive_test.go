package check_test

import (
	"errors"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

const repoConfig = `
[repo.r]
type = "s3"
endpoint = "http://127.0.0.1:1"
bucket = "unused"
`

// archive records two parts for each of three files. /one is then released, and /a/b/three deleted.
func (f *fixture) archive() (id format.ObjectID) {
	c, ctx := testvol.On(f.T, f.disk), f.Context()
	n := c.Join()
	ok(f, n.StoreConfig(ctx, []byte(repoConfig)))
	cat := n.Catalog
	id = must(cat.Objects.Begin(ctx, "r"))
	ok(f, cat.Objects.MarkStored(ctx, format.Object{ID: id, Placement: []byte("placement"), Size: 30000}))
	for i, path := range []string{"/one", "/a/two", "/a/b/three"} {
		a := must(lookup(f, n, path))
		for j, r := range []format.Run{{Length: 4096}, {Offset: 4096, Length: 10000 - 4096}} {
			ok(f, cat.Copies.AddPart(ctx, a.Ino, format.Part{
				Version: a.DataVersion, Repo: "r", Start: r.Offset, End: r.End(), Last: j == 1, Object: id, Entry: uint32(2*i + j), Runs: []format.Run{r},
			}))
		}
		ok(f, cat.Copies.Seal(ctx, a.Ino, a.DataVersion, []string{"r"}))
	}
	ok(f, cat.Objects.End(ctx, id))
	ok(f, n.Catalog.Residency.Release(ctx, format.Label{Ino: f.inos["/one"], Version: must(lookup(f, n, "/one")).DataVersion}))
	ok(f, n.Unlink(ctx, f.inos["/a/b"], "three"))
	ok(f, n.Catalog.Backlog.Add(ctx, []format.Task{{Ino: f.inos["/a/two"], Due: time.UnixMilli(5)}}))
	c.Stop()
	return id
}

func TestArchive(t *testing.T) {
	f := newFixture(t, 0)
	id := f.archive()
	if _, report := f.run(false); report != "" {
		t.Fatal(report)
	}
	two := f.files["/a/two"]
	f.files = nil

	wantOffline := func(path string) func(*fixture, *testvol.Node) {
		return func(f *fixture, n *testvol.Node) {
			a := must(lookup(f, n, path))
			_, err := read(f, n, path)
			if parts := must(n.Catalog.Copies.Parts(f.Context(), a.Ino, a.DataVersion, format.Run{Length: a.Size})); !errors.Is(err, filedata.ErrOffline) || len(parts) != 2 {
				f.Fatalf("%s has %d parts, and a read gives %v", path, len(parts), err)
			}
			ok(f, n.Catalog.Residency.Stage(f.Context(), a.Ino, a.DataVersion, two, 0))
			wantContents(path, two)(f, n)
		}
	}
	dropFirstPart := func(path string) func(*tamper) {
		return func(x *tamper) {
			k, _ := x.first(x.key(path, format.TypeCopy))
			x.drop(k)
		}
	}
	changeObject := func(change func(*format.Object)) func(*tamper) {
		return func(x *tamper) {
			obj := must(format.ParseObject(x.first(id.Key())))
			change(&obj)
			x.put(id.Key(), obj.Encode())
		}
	}
	lostOne := wantContents(f.found("/one", "-one.damaged"), make([]byte, 10000))
	task := format.Task{Ino: f.inos["/a/two"], Due: time.UnixMilli(5)}
	runInjections(t, f, []injection{
		{name: "offline with no whole copy", want: `"/one" … no whole copy of version … has a gap`, inject: dropFirstPart("/one"), after: lostOne},
		{name: "archived with no whole copy", want: "marked as archived … no part of any copy", inject: dropFirstPart("/a/two"), after: func(f *fixture, n *testvol.Node) {
			wantContents("/a/two", two)(f, n)
			if err := n.Catalog.Residency.Release(f.Context(), format.Label{Ino: f.inos["/a/two"], Version: must(lookup(f, n, "/a/two")).DataVersion}); !errors.Is(err, copies.ErrNoCopy) {
				f.Errorf("release: %v", err)
			}
		}},
		{name: "no object", want: id.String() + " … not in the catalogue", inject: func(x *tamper) { x.drop(id.Key()) }, after: lostOne},
		{name: "no reference", want: "reference to it is missing", inject: func(x *tamper) { x.drop(id.RefKey(1, x.inos["/one"])) }, after: wantOffline("/one")},
		{name: "lost extent with a copy", want: "contents is missing", after: wantOffline("/a/two"), inject: func(x *tamper) {
			x.drop(x.extent("/a/two").Key(x.inos["/a/two"]))
		}},
		{name: "offline with no inode", want: "inode is missing", after: wantOffline(f.found("/one", "-one.damaged")), inject: func(x *tamper) {
			x.drop(x.key("/one", format.TypeInode))
		}},
		{name: "copy from the future", want: "is only at version 1", inject: func(x *tamper) { x.change("/a/two", func(in *format.Inode) { in.DataVersion = 1 }) }},
		{name: "repo totals", want: "recorded with 0 objects", inject: func(x *tamper) { x.drop(format.RepoUsage{Name: "r"}.Key()) }},
		{name: "no totals", want: "should have {Objects:1 Bytes:30000", inject: func(x *tamper) {
			k, _ := x.first(format.ItemTotals.Key())
			x.drop(k)
		}},
		{name: "object not counted under its key", want: "wrong counts of the objects under its keys", inject: changeObject(func(o *format.Object) {
			o.Placement = format.Encryption{Key: format.KeyID{1}, Size: o.Size}.Placement(o.Placement)
		})},
		{name: "count with no object", want: "wrong counts of the objects under its keys", inject: func(x *tamper) {
			keys := format.RepoKeys{Repo: "r", Keys: []format.KeyUse{{ID: format.KeyID{1}, Objects: 1}}}
			x.put(keys.Key(), keys.Encode())
		}},
		{name: "wrong live share", want: "recorded with 5 live entries of 30000 bytes, but has 6", inject: changeObject(func(o *format.Object) { o.Live.Entries-- })},
		{name: "object not indexed", want: "has not been indexed … index of objects has a stray entry", inject: changeObject(func(o *format.Object) { o.Indexed = false })},
		{name: "damage not indexed", want: "missing from the index of repo r … Degraded:1", inject: changeObject(func(o *format.Object) { o.Degraded = true })},
		{name: "no deleted names", want: "last name is missing", inject: func(x *tamper) {
			for _, dir := range []string{"", "/a/b"} {
				k, _ := x.first(format.Key{Zone: format.ZoneTrashNames, ID: uint64(x.inos[dir])})
				x.drop(k)
			}
		}},
		{name: "stray deleted name", want: "deleted names has a stray entry", inject: func(x *tamper) {
			x.put(x.names.DeletedNameKey(x.inos["/a"], format.Deletion{Parent: root, Name: "a"}), nil)
		}},
		{name: "unscheduled task", want: "not scheduled", inject: func(x *tamper) { x.drop(task.DueKey()) }},
		{name: "schedule with no task", want: "schedule has a stray entry", inject: func(x *tamper) { x.drop(format.TaskKey(task.Ino)) }},
	})
}

func TestIndexesOfTheArchiveNeedTheirFeature(t *testing.T) {
	f := newFixture(t, 0)
	f.archive()
	old := f.volume()
	old.Super.Features &^= format.FeatureArchiveIndex
	for _, repair := range []bool{true, false} {
		sum, err := check.Run(t.Context(), old, check.Options{AssumeIdle: true, Repair: repair})
		if err != nil || (sum.Problems > 0) != repair {
			t.Fatalf("with repair %v: %+v, %v", repair, sum, err)
		}
	}
	f.wantClean() // with the feature, the indexes have yet to be built
}
