package query_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

var large = query.Filter{Sizes: []search.Sizes{{Min: 1 << 20, Max: math.MaxUint64}}}

// fill makes a directory of empty files, named by number.
func (n pathFS) fill(dir string, count int, meta *fs.Meta) {
	n.T.Helper()
	n.Mkdir(dir)
	files := make([]fs.NewFile, count)
	for i := range files {
		files[i] = fs.NewFile{Name: fmt.Sprint(i), Spec: fs.Spec{Mode: 0o644}, Meta: meta}
	}
	for _, made := range n.MakeBatch(n.T.Context(), n.Ino(dir), files) {
		must(n.T, made.Err)
	}
}

// find returns the paths in order, with each failure as "path: cause".
func (n pathFS) find(q query.Search) (paths []string) {
	n.T.Helper()
	must(n.T, n.Query().Find(n.T.Context(), q, func(f *query.Found) error {
		paths = append(paths, f.Below)
		if f.Failure != 0 {
			paths[len(paths)-1] += ": " + f.Failure.Error()
		}
		return nil
	}))
	slices.Sort(paths)
	return paths
}

// wantPlan requires an answer, and that it came from so many inodes of an index, or with -1 from a walk.
func (n pathFS) wantPlan(q query.Search, candidates int, want ...string) {
	n.T.Helper()
	if got := n.find(q); !slices.Equal(got, want) {
		n.T.Errorf("%+v: found %q, want %q", q, got, want)
	}
	if got, err := n.Query().Candidates(n.T.Context(), q, n.Ino(q.Path)); got != candidates || err != nil {
		n.T.Errorf("%+v: %d candidates, %v; want %d", q, got, err, candidates)
	}
}

func TestFindUsesTheCheapestWay(t *testing.T) {
	c, a, b := twoNodes(t, "")
	now := time.Now()
	month, year := now.AddDate(0, -1, 0), now.AddDate(-1, 0, 0)
	a.fill("many", 3000, &fs.Meta{Atime: month, Mtime: month})
	a.fill("few", 3, nil)
	for _, p := range []string{"many/1", "few/1"} {
		must(t, a.Set(p, fs.AttrChange{Size: new(uint64(1 << 30))}))
	}
	must(t, a.Ln("many/1", "link"))
	must(t, a.Set("many/2", fs.AttrChange{Mtime: &year}))
	must(t, a.SetXattr(t.Context(), a.Ino("many/3"), "user.k", nil, 0))
	all := func(f query.Filter) query.Search { return query.Search{Path: ".", Filter: f} }
	times := func(t search.Times) query.Search { return all(query.Filter{Mtimes: []search.Times{t}}) }

	b.wantPlan(all(large), 2, "few/1", "link", "many/1")
	b.wantPlan(query.Search{Path: "many", Filter: large}, 2, "1")
	b.wantPlan(query.Search{Path: "few", Filter: large}, -1, "1")
	b.wantPlan(times(search.Times{Before: month.Add(-time.Hour)}), 1, "many/2")
	b.wantPlan(times(search.Times{After: month.Add(time.Hour)}), 7, "", "few", "few/0", "few/1", "few/2", "link", "many", "many/1")
	b.wantPlan(all(query.Filter{Xattrs: []query.XattrTest{{Name: "user.k"}}}), 1, "many/3")
	must(t, a.Set("many/4", fs.AttrChange{UID: new(uint32(7))}))
	must(t, a.Append("many/5", 1))
	b.wantPlan(all(query.Filter{UIDs: []uint32{7}}), 1, "many/4")
	b.wantPlan(all(query.Filter{Sizes: []search.Sizes{{Min: 1, Max: block}}}), 4, "", "few", "many", "many/5")
	b.wantPlan(all(query.Filter{States: []inode.State{inode.StateOffline}}), 0)
	b.wantPlan(all(query.Filter{Mtimes: []search.Times{{After: year}}, Names: []search.Glob{{Pattern: "77"}}}), -1, "many/77")

	must(t, a.Set("few", fs.AttrChange{Mode: new(uint32(0o700))}))
	b.as(inode.Caller{UID: 7, GID: 7}).wantPlan(query.Search{Path: ".", Filter: large}, 3, "few: permission denied", "link", "many/1")
	must(t, a.Set("link", fs.AttrChange{Size: new(uint64(1))}))
	must(t, a.Rm("few/1"))
	b.wantPlan(all(large), 0)
	finish(t, c)
}

// The edges of the ranges of an index lie at and around the times and sizes of files.
func TestFindByIndexIsExactAtTheEdges(t *testing.T) {
	_, a, b := twoNodes(t, "")
	rng, now := rand.New(rand.NewPCG(1, 2)), time.Now()
	a.fill("plain", 1500, &fs.Meta{Atime: now, Mtime: time.Unix(1e9, 0)})
	a.fill("d", 40, nil)
	someTime := func() time.Time {
		return []time.Time{now, now, time.Unix(0, 0), time.Unix(1<<40, 0)}[rng.IntN(4)].Add(time.Duration(rng.IntN(33)-16) * time.Second / 2)
	}
	someSize := func() uint64 { return 1<<(14+rng.IntN(3)) + rng.Uint64N(3) - 1 }
	for i := range 40 {
		must(t, a.Set(fmt.Sprint("d/", i), fs.AttrChange{Size: new(someSize()), Mtime: new(someTime())}))
	}
	for i := range testvol.Scale(100) {
		from := someTime()
		f := query.Filter{Mtimes: []search.Times{{After: from, Before: from.Add(time.Duration(rng.IntN(12)) * time.Second)}}}
		if i%2 == 0 {
			f = query.Filter{Sizes: []search.Sizes{{Min: someSize(), Max: someSize()}}}
		}
		f.MinDepth = 2
		byIndex := b.find(query.Search{Filter: f})
		f.MinDepth = 1
		byWalk := b.find(query.Search{Path: "d", Filter: f})
		if !slices.EqualFunc(byIndex, byWalk, func(a, b string) bool { return a == "d/"+b }) {
			t.Fatalf("%+v: %q by index, but %q by a walk", f, byIndex, byWalk)
		}
	}
}

func TestFindOutlivesItsSnapshot(t *testing.T) {
	const count = 10000 // more than a page
	c, a, _ := twoNodes(t, "")
	c.Options.CacheBytes = 32 << 10 // so that old blocks are read from the device
	b := c.Join()
	a.fill("d", count, nil)
	seen := map[string]int{}
	var old node.Snapshot
	must(t, b.Node.ReadAfterBarrier(t.Context(), func(snap node.Snapshot) error {
		old = snap
		return nil
	}))
	must(t, b.Query().Find(t.Context(), query.Search{Path: "d", Attrs: true, Filter: query.Filter{MinDepth: 1}}, func(f *query.Found) error {
		seen[f.Below]++
		if len(seen) == 1 {
			a.spoil(old, a.Ino("d/8500"))
		}
		return nil
	}))
	for i := range count {
		if seen[fmt.Sprint(i)] != 1 {
			t.Fatalf("file %d was found %d times", i, seen[fmt.Sprint(i)])
		}
	}
}

// spoil writes until a snapshot's blocks for the inodes from one on have been used again.
func (n pathFS) spoil(old node.Snapshot, from format.Ino) {
	value, first := make([]byte, 60<<10), from.Key(0, 0, 0)
	for i := range 2000 {
		_, _ = rand.NewChaCha8([32]byte{byte(i), byte(i >> 8)}).Read(value) // never fails
		must(n.T, n.SetXattr(n.T.Context(), n.Ino(fmt.Sprint("d/", i%10*999)), "user.k", value, 0))
		if i%10 < 9 {
			continue
		}
		must(n.T, n.Node.Node.Commits.Sync(n.T.Context()))
		if err := old.Scan(first, first.EndOfZone(), func(format.Key, []byte) (bool, error) { return true, nil }); err != nil {
			wantErr(n.T, "an old snapshot", err, blockdev.ErrMismatch)
			return
		}
	}
	n.T.Fatal("the snapshot's blocks were never used again")
}

func TestFindListsEveryNameOfOneFile(t *testing.T) {
	const names = 8500 // more than a page
	_, a, b := twoNodes(t, "")
	a.fill("d", 2, nil)
	dir, file := a.Ino("d"), a.Ino("d/0")
	for i := 2; i <= names; i++ {
		_, err := a.Link(t.Context(), file, dir, fmt.Sprint(i))
		must(t, err)
	}
	for _, p := range []string{"d/0", "d/1"} {
		must(t, a.Set(p, fs.AttrChange{Size: new(uint64(1 << 30))}))
	}
	if got := b.find(query.Search{Filter: large}); len(got) != names+1 || len(slices.Compact(got)) != names+1 {
		t.Errorf("found %d names of %d", len(got), names+1)
	}
}

func TestUsageCountsLinksOnceWithLittleMemory(t *testing.T) {
	_, a, b := twoNodes(t, "")
	rng, dirs := rand.New(rand.NewPCG(3, 4)), []string{"p", "q", "p/r", "p/shut", "q/s"}
	a.Mkdir(dirs...)
	must(t, a.Set("p/shut", fs.AttrChange{Mode: new(uint32(0o700))}))
	var files []string
	for i := range 150 {
		p := fmt.Sprint(dirs[rng.IntN(len(dirs))], "/", i)
		if i%5 == 0 {
			must(t, a.Add(root, p, 1+i%7))
			files = append(files, p)
		} else {
			must(t, a.Ln(files[rng.IntN(len(files))], p))
		}
	}
	report := func() (lines []query.Usage) {
		q := query.UsageQuery{Paths: []string{"q/s", "p", ".", "q"}, Files: true}
		must(t, b.As(inode.Caller{UID: 7, GID: 7}).Query().Usage(t.Context(), q, func(u *query.Usage) error {
			lines = append(lines, *u)
			return nil
		}))
		return lines
	}
	want := report()
	if !slices.Contains(want, query.Usage{Start: 1, Below: "shut", Failure: syscall.EACCES}) || len(want) > len(files)+len(dirs)+2 {
		t.Fatalf("%+v", want)
	}
	query.SetMaxLinked(t, 2)
	if got := report(); !slices.Equal(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

// as returns the same node as another user has it.
func (n pathFS) as(who inode.Caller) pathFS {
	other := &testvol.Node{Session: n.As(who), Node: n.Node.Node, Files: n.Files, Inodes: n.Inodes, Catalog: n.Catalog}
	return newPathFS(other, n.T)
}
