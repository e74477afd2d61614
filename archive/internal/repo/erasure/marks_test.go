package erasure

import (
	"maps"
	"os"
	"strings"
	"testing"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

func TestUnmountedComponentsAreNeverWritten(t *testing.T) {
	for _, blocks := range [][]int{{1}, {0, 1, 2}} {
		f := newFixture(t, 2, 1)
		o := f.put(100)
		remount := f.unmount(blocks...)
		f.must(f.apply(f.cfg))
		_, err := f.tryPut(100)
		f.want(err, repo.ErrUnmarked)
		if f.repair(o) == nil {
			t.Fatal("repaired into a folder without a mark")
		}
		if len(blocks) == 1 {
			f.must(driver.Init(t.Context(), f.cfg, nil, testOwner))
		} else {
			f.want(f.apply(f.configure("b{block}", 2, 2, "")), repo.ErrUnmarked)
		}
		remount()
		f.wantFaults(f.put(100), 0)
	}
}

func TestReplaceADisk(t *testing.T) {
	f := newFixture(t, 4, 2)
	o := f.put(9 * testCell)
	f.must(os.RemoveAll(f.block(2)))
	f.must(os.MkdirAll(f.block(2)+"/"+lostAndFound, dirMode))
	f.must(os.WriteFile(f.block(2)+"/photo", nil, fileMode))
	for _, block := range []string{"2", "6", "x"} {
		if driver.Adopt(t.Context(), f.cfg, testOwner, block, nil) == nil {
			t.Fatalf("adopted %q", block)
		}
	}
	f.must(os.Remove(f.block(2) + "/photo"))
	f.must(driver.Adopt(t.Context(), f.cfg, testOwner, "2", nil))
	f.must(driver.Adopt(t.Context(), f.cfg, testOwner, f.block(2), nil))
	f.must(f.repair(o))

	f.flip(f.block(3)+"/"+markName, 20)
	f.wantMargin(1)
	f.must(driver.Adopt(t.Context(), f.cfg, testOwner, "3", nil))
	f.wantMargin(2)
	f.unmount(0, 1)
	f.read(o)
}

func TestInitChangesNothingWhenItRefusesOrRepeats(t *testing.T) {
	f := newFixture(t, 2, 1)
	otherArchive := repo.Identity{Archive: [16]byte{9}}
	f.must(driver.Init(t.Context(), f.configure("other/{block}", 1, 0, ""), nil, otherArchive))
	f.must(os.MkdirAll(f.dir+"/full/2/photos", dirMode))
	f.must(os.MkdirAll(f.dir+"/linked/0", dirMode))
	f.must(os.Symlink("0", f.dir+"/linked/1"))
	f.must(os.MkdirAll(f.dir+"/dangling", dirMode))
	f.must(os.Symlink("nowhere", f.dir+"/dangling/2"))
	before := f.snapshot()

	for template, want := range map[string]string{
		"other/{block}": "archive 09", "full/{block}": "not empty", "linked/{block}": "same folder", "dangling/{block}": "exists",
	} {
		if err := f.apply(f.configure(template, 2, 1, "")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v; want %q", template, err, want)
		}
	}
	f.must(f.apply(f.cfg))
	if !maps.Equal(before, f.snapshot()) {
		t.Fatal("the folders changed")
	}
}

func TestInterruptedInitCarriesOn(t *testing.T) {
	f := newFixture(t, 2, 1)
	wider := f.configure("b{block}", 3, 2, "")
	known := f.marks.topology.Load()
	_, err := f.marks.createComponent(f.folders.component(known.sets[0], config.Component{Block: 3}), known)
	f.must(err)
	f.must(f.apply(wider))
	f.wantFaults(f.put(100), 0)
}

func TestSwappedDisksAreNotWritten(t *testing.T) {
	f := newFixture(t, 2, 1)
	f.must(os.Rename(f.block(0), f.block(9)))
	f.must(os.Rename(f.block(1), f.block(0)))
	f.must(os.Rename(f.block(9), f.block(1)))
	_, err := f.tryPut(1)
	f.want(err, repo.ErrForeign)
	f.want(f.apply(f.cfg), repo.ErrForeign)
}

func TestLayoutChangesStrandNothing(t *testing.T) {
	f := newFixture(t, 2, 1)
	objects := []stored{f.put(3 * testCell)}
	const nested = "b{block}/pod{pod}/cap{cap}/s{scatter}"
	for _, cfg := range []config.Repo{
		f.configure("b{block}", 3, 2, ""),
		f.configure(nested, 2, 1, ""),
		f.configure(nested, 1, 1, "pods=2\ncaps=2\ncap_weights=[0,1]\nscatters=3"),
		f.configure("new/{block}", 2, 2, ""),
		f.configure("b{block}", 1, 1, ""),
	} {
		f.must(f.apply(cfg))
		objects = append(objects, f.put(3*testCell), f.put(7))
		f.wantEntries(len(objects))
		f.wantMargin(1)
	}
	for _, o := range objects {
		f.must(os.Remove(f.piece(o, 0)))
		f.read(o)
		f.must(f.repair(o))
		f.must(f.Delete(t.Context(), o.id, o.at))
	}
	f.wantEntries(0)
}

func TestMovedFolders(t *testing.T) {
	f := newFixture(t, 2, 1)
	o := f.put(100)
	for block, name := range []string{"m0", "m1", "m2"} {
		f.must(os.Rename(f.block(block), f.dir+"/"+name))
	}
	for _, template := range []string{"m{block}", "new{block}"} {
		f.must(f.apply(f.configure(template, 2, 1, "")))
		f.wantFaults(o, 0)
		f.wantMargin(1)
		f.wantEntries(1)
	}
}

func TestTakeoverWithComponentsAway(t *testing.T) {
	f := newFixture(t, 2, 2)
	o := f.put(100)
	successor := repo.Identity{Archive: testOwner.Archive, Volume: [16]byte{3}, Epoch: 2}
	remount := f.unmount(0, 1)
	f.must(driver.TakeOwnership(t.Context(), f.cfg, successor))
	remount()
	f.want(f.Delete(t.Context(), o.id, o.at), repo.ErrNotOwner)

	// The old owner now sees only the marks that still name it.
	remount = f.unmount(2, 3)
	f.want(f.Delete(t.Context(), o.id, o.at), repo.ErrUnavailable)
	remount()
	f.marks.self = successor
	f.wantFaults(o, 0)
	f.put(100)
}

func TestDeleteWithAComponentAway(t *testing.T) {
	f := newFixture(t, 2, 1)
	o := f.put(100)
	remount := f.unmount(1)
	f.want(f.Delete(t.Context(), o.id, o.at), repo.ErrUnavailable)
	f.wantEntries(0)
	remount()
	rest := f.wantEntries(1)[0]
	f.must(f.Delete(t.Context(), rest.ID, rest.Placement))
	f.wantEntries(0)
}

func TestPlacementSpreads(t *testing.T) {
	r := &placer{layout: config.Erasure{Path: "/{block}/{scatter}", Data: 4, Parity: 2, Pods: 2, Caps: 3, CapWeights: []int{1, 0, 3}, Scatters: 2}}
	counts := map[placement]int{}
	for i := range 48_000 {
		p := r.place(repo.ID{byte(i), byte(i >> 8)}, token{})
		counts[placement{pod: p.pod, cap: p.cap, first: p.first, sub: p.sub}]++
	}
	for p, n := range counts {
		if want := 500 * r.layout.CapWeights[p.cap]; n < want*8/10 || n > want*12/10 || len(counts) != 48 {
			t.Fatalf("%+v, one of %d places, got %d objects; want about %d", p, len(counts), n, want)
		}
	}
}
