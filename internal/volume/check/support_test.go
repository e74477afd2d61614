package check_test

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const root = format.RootIno

// A fixture is an unmounted volume with known contents.
type fixture struct {
	*testing.T
	disk  *faulty.Disk
	inos  map[string]format.Ino
	files map[string][]byte
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newFixture makes /a/b, three files, a hard link, a symlink, an xattr, some
// deletions, and as many more files as asked for in /many.
func newFixture(t *testing.T, more int) *fixture {
	return newFixtureWithout(t, more, 0)
}

// newFixtureWithout is newFixture on a volume that lacks some features.
func newFixtureWithout(t *testing.T, more int, without format.Features) *fixture {
	c, ctx := testvol.On(t, faulty.NewDisk(49<<8)), t.Context()
	must(volume.Format(c.Disk.Attach(), volume.Layout{MetaBlocks: 16 << 8, Without: without}))
	f := &fixture{T: t, disk: c.Disk, inos: map[string]format.Ino{"": root}, files: map[string][]byte{}}
	n := c.Join()
	add := func(path string, spec fs.Spec, size int) {
		cut := strings.LastIndex(path, "/")
		f.inos[path] = must(n.As(inode.Caller{UID: 7}).Make(ctx, f.inos[path[:cut]], path[cut+1:], spec)).Ino
		if size > 0 {
			f.files[path] = bytes.Repeat([]byte(path), size)[:size]
			must(n.Write(ctx, f.inos[path], f.files[path], 0, fs.WriteOptions{}))
		}
	}
	for _, dir := range []string{"/a", "/a/b", "/many", "/gone"} {
		add(dir, fs.Spec{Mode: syscall.S_IFDIR | 0o755}, 0)
	}
	for _, file := range []string{"/one", "/a/two", "/a/b/three", "/gone/four"} {
		add(file, fs.Spec{Mode: 0o644}, 10000)
	}
	add("/link", fs.Spec{Mode: syscall.S_IFLNK | 0o777, Target: "one"}, 0)
	for i := range more {
		add(fmt.Sprint("/many/", i), fs.Spec{Mode: 0o644}, 100)
	}
	must(n.Link(ctx, f.inos["/a/two"], f.inos["/a/b"], "again"))
	ok(t, n.SetXattr(ctx, f.inos["/one"], "user.k", []byte("v"), 0))
	ok(t, n.Node.Leader.SyncAll(ctx))
	ok(t, n.Unlink(ctx, f.inos["/gone"], "four"))
	ok(t, n.Rmdir(ctx, root, "gone"))
	delete(f.files, "/gone/four")
	c.Stop()
	return f
}

// clone returns a fixture on a copy of the disk.
func (f *fixture) clone(t *testing.T) *fixture {
	return &fixture{t, f.disk.Crash(0), f.inos, f.files}
}

func (f *fixture) volume() *volume.Volume { return must(volume.OnDevice(f.disk.Attach())) }

func (f *fixture) state() *volume.State {
	v := f.volume()
	return must(volume.Load(btree.NewReader(v.Meta, v.ID, 64), must(v.LastCommit())))
}

// run returns the summary, and the report as lines.
func (f *fixture) run(repair bool) (check.Summary, string) {
	f.Helper()
	var report strings.Builder
	sum, err := check.Run(f.Context(), f.volume(), check.Options{Repair: repair, AssumeIdle: true, Report: func(p check.Problem) {
		fmt.Fprintln(&report, p)
	}})
	if err != nil {
		f.Fatalf("%v, after\n%s", err, &report)
	}
	return sum, report.String()
}

func (f *fixture) wantClean() check.Summary {
	f.Helper()
	sum, report := f.run(false)
	if sum.Problems > 0 {
		f.Fatalf("%+v\n%s", sum, report)
	}
	return sum
}

// wantRepaired checks that each text is reported, and that a repair leaves nothing to report.
func (f *fixture) wantRepaired(texts ...string) (steps string) {
	f.Helper()
	sum, report := f.run(false)
	for _, text := range texts {
		if sum.Problems == 0 || !strings.Contains(report, text) {
			f.Fatalf("%+v; want %q in\n%s", sum, text, report)
		}
	}
	fixed, steps := f.run(true)
	if fixed.Problems != sum.Problems || fixed.Repaired != sum.Problems || !strings.Contains(steps, "; will ") {
		f.Fatalf("check: %+v; repair: %+v\n%s", sum, fixed, steps)
	}
	if sum, report := f.run(false); report != "" {
		f.Fatalf("after\n%s%+v\n%s", steps, sum, report)
	}
	return steps
}

func lookup(t testing.TB, n *testvol.Node, path string) (a inode.Attr, err error) {
	a.Ino = root
	for name := range strings.SplitSeq(path[1:], "/") {
		if a, err = n.Lookup(t.Context(), a.Ino, name); err != nil {
			break
		}
	}
	return a, err
}

func read(t testing.TB, n *testvol.Node, path string) ([]byte, error) {
	a, err := lookup(t, n, path)
	if err != nil {
		return nil, err
	}
	buf := make([]byte, a.Size+1)
	size, _, err := n.Read(t.Context(), a.Ino, buf, 0, filedata.ReadOptions{})
	return buf[:size], err
}

// use mounts the volume, has fn look at it, writes to it, and checks it again.
func (f *fixture) use(fn func(*testvol.Node)) {
	f.Helper()
	c := testvol.On(f.T, f.disk)
	n := c.Join()
	a := must(n.Make(f.Context(), root, "new", fs.Spec{Mode: 0o644}))
	must(n.Write(f.Context(), a.Ino, bytes.Repeat([]byte("new"), 1<<16), 0, fs.WriteOptions{}))
	fn(n)
	must(n.Query().Changes(f.Context(), changes.Query{Limit: 1 << 20}))
	c.Stop()
	f.wantClean()
}

// wantFiles checks the contents of every file. moved gives the new path of a file, or "" if it is gone.
func (f *fixture) wantFiles(n *testvol.Node, moved map[string]string) {
	f.Helper()
	for path, want := range f.files {
		if to, isMoved := moved[path]; isMoved {
			if _, err := lookup(f, n, path); err == nil {
				f.Errorf("%s is still there", path)
			}
			path = to
			if to == "" {
				continue
			}
		}
		if got, err := read(f, n, path); err != nil || !bytes.Equal(got, want) {
			f.Errorf("%s: read %d bytes of %d, error %v", path, len(got), len(want), err)
		}
	}
}

// A tamper changes a volume behind the file system's back.
type tamper struct {
	*fixture
	*volume.State
	names *format.NameKey
	store *lsm.Store
	items []lsm.Item
	spare blockdev.Extent // where the tree's nodes will go
}

func (f *fixture) tamper(fn func(*tamper)) {
	f.Helper()
	v := f.volume()
	x := &tamper{fixture: f, State: f.state(), names: &v.Super.NameKey, store: lsm.NewStore(v.Meta, v.ID, lsm.Options{})}
	defer x.store.Close()
	// Unlike a leader's commit, this one puts nothing right by the way.
	x.spare = must(x.Alloc(64))[0]
	x.TreeSpace.Add(x.spare)
	fn(x)
	x.flush()
	places := make([]btree.Location, x.NodesToWrite())
	for i := range places {
		at := x.spare.Start + blockdev.BlockNo(2*i)
		places[i] = btree.Location{At: at, Copy: at + 1}
	}
	x.Commit.Number++
	must(x.WriteTree(places))
	ok(f, v.WriteCommit(0, 0, &x.Commit))
	ok(f, v.Meta.Flush())
}

// flush writes the items so far as a segment.
func (x *tamper) flush() (seg lsm.Segment) {
	if len(x.items) > 0 {
		slices.SortFunc(x.items, func(a, b lsm.Item) int { return bytes.Compare(a.Key, b.Key) })
		seg, x.items = must(x.store.Write(x.items, x)), nil
		seg.Order = x.Commit.NextOrder
		x.Commit.NextOrder++
		x.PutSegment(seg)
	}
	return seg
}

// firstSegment returns the segment that mkfs wrote.
func (x *tamper) firstSegment() lsm.Segment {
	return slices.MinFunc(x.Segments(), func(a, b lsm.Segment) int { return cmp.Compare(a.ID, b.ID) })
}

func (x *tamper) NewID() (lsm.SegmentID, error) {
	x.Commit.NextNumber += volume.NumberBatch
	return lsm.SegmentID(x.Commit.NextNumber - 1), nil
}

func (x *tamper) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	return x.State.Free[format.Meta].Take(blocks, 1, blocks), nil
}

func (*tamper) Free([]blockdev.Extent) {}

func (x *tamper) put(k format.Key, value []byte) {
	x.items = append(x.items, lsm.Item{Key: k.Bytes(), Value: value})
}

func (x *tamper) drop(keys ...format.Key) {
	for _, k := range keys {
		x.items = append(x.items, lsm.Item{Key: k.Bytes(), Deleted: true})
	}
}

// first returns the first item at or after k.
func (x *tamper) first(k format.Key) (found format.Key, value []byte) {
	ok(x, x.store.Scan(x.Version(), k.Bytes(), nil, func(key, val []byte) bool {
		found, value = must(format.ParseKey(key)), bytes.Clone(val)
		return false
	}))
	return found, value
}

func (f *fixture) key(path string, t format.Type) format.Key { return f.inos[path].Key(t, 0, 0) }

func (x *tamper) inode(path string) format.Inode {
	_, value := x.first(x.key(path, format.TypeInode))
	return must(format.ParseInode(value))
}

func (x *tamper) change(path string, fn func(*format.Inode)) {
	in := x.inode(path)
	fn(&in)
	x.put(x.key(path, format.TypeInode), in.Encode())
}

func (x *tamper) extent(path string) format.Extent {
	return must(format.ParseExtent(x.first(x.key(path, format.TypeExtent))))
}

func (x *tamper) putExtent(path string, e format.Extent) { x.put(e.Key(x.inos[path]), e.Encode()) }

// keys returns the three items of a path's first name.
func (x *tamper) keys(path string) (name, entry, backref format.Key) {
	cut, pos := strings.LastIndex(path, "/"), uint64(x.inos[path])
	dir := x.inos[path[:cut]]
	return x.names.Key(dir, format.TypeName, path[cut+1:]), dir.Key(format.TypeEntry, pos, 0), x.inos[path].Key(format.TypeBackref, uint64(dir), pos)
}

func (x *tamper) link(dir format.Ino, e format.Dirent) {
	x.put(x.names.Key(dir, format.TypeName, e.Name), e.EncodeName())
	x.put(dir.Key(format.TypeEntry, e.Pos, 0), e.EncodeEntry())
	x.put(e.Ino.Key(format.TypeBackref, uint64(dir), e.Pos), nil)
}
