package posix_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

var large = posix.Filter{Sizes: []search.Sizes{{Min: 1 << 20, Max: math.MaxUint64}}}

// fill makes a directory of empty files, named by number.
func (n tenant) fill(dir string, count int, meta *posix.Meta) {
	n.t.Helper()
	n.mkdir(dir)
	files := make([]posix.NewFile, count)
	for i := range files {
		files[i] = posix.NewFile{Name: fmt.Sprint(i), Spec: posix.Spec{Mode: 0o644}, Meta: meta}
	}
	for _, made := range n.MakeBatch(n.t.Context(), root, n.ino(dir), files) {
		must(n.t, made.Err)
	}
}

// find returns the paths in order, with each failure as "path: cause".
func (n tenant) find(q posix.Search) (paths []string) {
	n.t.Helper()
	must(n.t, n.Find(n.t.Context(), q, func(f *posix.Found) error {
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
func (n tenant) wantPlan(q posix.Search, candidates int, want ...string) {
	n.t.Helper()
	if got := n.find(q); !slices.Equal(got, want) {
		n.t.Errorf("%+v: found %q, want %q", q, got, want)
	}
	if got, err := n.Candidates(n.t.Context(), q, n.ino(q.Path)); got != candidates || err != nil {
		n.t.Errorf("%+v: %d candidates, %v; want %d", q, got, err, candidates)
	}
}

func TestFindUsesTheCheapestWay(t *testing.T) {
	c, a, b := twoTenants(t, "")
	now := time.Now()
	month, year := now.AddDate(0, -1, 0), now.AddDate(-1, 0, 0)
	a.fill("many", 3000, &posix.Meta{Atime: month, Mtime: month})
	a.fill("few", 3, nil)
	for _, p := range []string{"many/1", "few/1"} {
		must(t, a.set(p, posix.AttrChange{Size: new(uint64(1 << 30))}))
	}
	must(t, a.ln("many/1", "link"))
	must(t, a.set("many/2", posix.AttrChange{Mtime: &year}))
	must(t, a.SetXattr(t.Context(), root, a.ino("many/3"), "user.k", nil, 0))
	all := func(f posix.Filter) posix.Search { return posix.Search{Path: ".", Filter: f} }
	times := func(t search.Times) posix.Search { return all(posix.Filter{Mtimes: []search.Times{t}}) }

	b.wantPlan(all(large), 2, "few/1", "link", "many/1")
	b.wantPlan(posix.Search{Path: "many", Filter: large}, 2, "1")
	b.wantPlan(posix.Search{Path: "few", Filter: large}, -1, "1")
	b.wantPlan(times(search.Times{Before: month.Add(-time.Hour)}), 1, "many/2")
	b.wantPlan(times(search.Times{After: month.Add(time.Hour)}), 7, "", "few", "few/0", "few/1", "few/2", "link", "many", "many/1")
	b.wantPlan(all(posix.Filter{Xattrs: []posix.XattrTest{{Name: "user.k"}}}), 1, "many/3")
	must(t, a.set("many/4", posix.AttrChange{UID: new(uint32(7))}))
	must(t, a.append("many/5", 1))
	b.wantPlan(all(posix.Filter{UIDs: []uint32{7}}), 1, "many/4")
	b.wantPlan(all(posix.Filter{Sizes: []search.Sizes{{Min: 1, Max: block}}}), 4, "", "few", "many", "many/5")
	b.wantPlan(all(posix.Filter{States: []posix.State{posix.StateOffline}}), 0)
	b.wantPlan(all(posix.Filter{Mtimes: []search.Times{{After: year}}, Names: []search.Glob{{Pattern: "77"}}}), -1, "many/77")

	must(t, a.set("few", posix.AttrChange{Mode: new(uint32(0o700))}))
	b.wantPlan(posix.Search{Path: ".", Filter: large, Viewer: posix.Caller{UID: 7, GID: 7}}, 3, "few: permission denied", "link", "many/1")
	must(t, a.set("link", posix.AttrChange{Size: new(uint64(1))}))
	must(t, a.rm("few/1"))
	b.wantPlan(all(large), 0)
	finish(t, c)
}

// The edges of the ranges of an index lie at and around the times and sizes of files.
func TestFindByIndexIsExactAtTheEdges(t *testing.T) {
	_, a, b := twoTenants(t, "")
	rng, now := rand.New(rand.NewPCG(1, 2)), time.Now()
	a.fill("plain", 1500, &posix.Meta{Atime: now, Mtime: time.Unix(1e9, 0)})
	a.fill("d", 40, nil)
	someTime := func() time.Time {
		return []time.Time{now, now, time.Unix(0, 0), time.Unix(1<<40, 0)}[rng.IntN(4)].Add(time.Duration(rng.IntN(33)-16) * time.Second / 2)
	}
	someSize := func() uint64 { return 1<<(14+rng.IntN(3)) + rng.Uint64N(3) - 1 }
	for i := range 40 {
		must(t, a.set(fmt.Sprint("d/", i), posix.AttrChange{Size: new(someSize()), Mtime: new(someTime())}))
	}
	for i := range testvol.Scale(100) {
		from := someTime()
		f := posix.Filter{Mtimes: []search.Times{{After: from, Before: from.Add(time.Duration(rng.IntN(12)) * time.Second)}}}
		if i%2 == 0 {
			f = posix.Filter{Sizes: []search.Sizes{{Min: someSize(), Max: someSize()}}}
		}
		f.MinDepth = 2
		byIndex := b.find(posix.Search{Filter: f})
		f.MinDepth = 1
		byWalk := b.find(posix.Search{Path: "d", Filter: f})
		if !slices.EqualFunc(byIndex, byWalk, func(a, b string) bool { return a == "d/"+b }) {
			t.Fatalf("%+v: %q by index, but %q by a walk", f, byIndex, byWalk)
		}
	}
}

func TestFindOutlivesItsSnapshot(t *testing.T) {
	const count = 10000 // more than a page
	c, a, _ := twoTenants(t, "")
	c.Options.CacheBytes = 32 << 10 // so that old blocks are read from the device
	b := c.Join()
	a.fill("d", count, nil)
	seen := map[string]int{}
	var old node.Snapshot
	must(t, b.Node.Complete(t.Context(), func(snap node.Snapshot) error {
		old = snap
		return nil
	}))
	must(t, b.Find(t.Context(), posix.Search{Path: "d", Attrs: true, Filter: posix.Filter{MinDepth: 1}}, func(f *posix.Found) error {
		seen[f.Below]++
		if len(seen) == 1 {
			a.spoil(old, a.ino("d/8500"))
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
func (n tenant) spoil(old node.Snapshot, from posix.Ino) {
	value, first := make([]byte, 60<<10), from.Key(0, 0, 0)
	for i := range 2000 {
		_, _ = rand.NewChaCha8([32]byte{byte(i), byte(i >> 8)}).Read(value) // never fails
		must(n.t, n.SetXattr(n.t.Context(), root, n.ino(fmt.Sprint("d/", i%10*999)), "user.k", value, 0))
		if i%10 < 9 {
			continue
		}
		must(n.t, n.Node.Node.Sync(n.t.Context()))
		if err := old.Scan(first, first.EndOfZone(), func(format.Key, []byte) (bool, error) { return true, nil }); err != nil {
			wantErr(n.t, "an old snapshot", err, blockdev.ErrMismatch)
			return
		}
	}
	n.t.Fatal("the snapshot's blocks were never used again")
}

func TestFindListsEveryNameOfOneFile(t *testing.T) {
	const names = 8500 // more than a page
	_, a, b := twoTenants(t, "")
	a.fill("d", 2, nil)
	dir, file := a.ino("d"), a.ino("d/0")
	for i := 2; i <= names; i++ {
		_, err := a.Link(t.Context(), file, dir, fmt.Sprint(i))
		must(t, err)
	}
	for _, p := range []string{"d/0", "d/1"} {
		must(t, a.set(p, posix.AttrChange{Size: new(uint64(1 << 30))}))
	}
	if got := b.find(posix.Search{Filter: large}); len(got) != names+1 || len(slices.Compact(got)) != names+1 {
		t.Errorf("found %d names of %d", len(got), names+1)
	}
}

func TestUsageCountsLinksOnceWithLittleMemory(t *testing.T) {
	_, a, b := twoTenants(t, "")
	rng, dirs := rand.New(rand.NewPCG(3, 4)), []string{"p", "q", "p/r", "p/shut", "q/s"}
	a.mkdir(dirs...)
	must(t, a.set("p/shut", posix.AttrChange{Mode: new(uint32(0o700))}))
	var files []string
	for i := range 150 {
		p := fmt.Sprint(dirs[rng.IntN(len(dirs))], "/", i)
		if i%5 == 0 {
			must(t, a.add(root, p, 1+i%7))
			files = append(files, p)
		} else {
			must(t, a.ln(files[rng.IntN(len(files))], p))
		}
	}
	report := func() (lines []posix.Usage) {
		q := posix.UsageQuery{Paths: []string{"q/s", "p", ".", "q"}, Files: true, Viewer: posix.Caller{UID: 7, GID: 7}}
		must(t, b.Usage(t.Context(), q, func(u *posix.Usage) error {
			lines = append(lines, *u)
			return nil
		}))
		return lines
	}
	want := report()
	if !slices.Contains(want, posix.Usage{Start: 1, Below: "shut", Failure: syscall.EACCES}) || len(want) > len(files)+len(dirs)+2 {
		t.Fatalf("%+v", want)
	}
	posix.SetMaxLinked(t, 2)
	if got := report(); !slices.Equal(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}
