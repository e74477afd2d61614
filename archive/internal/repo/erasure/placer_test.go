package erasure

import (
	"errors"
	"io"
	"os"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

func TestNewObjectsGoRoundFailedGroups(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, 1)
	f.must(f.apply(f.configure("p{pod}/c{cap}/b{block}", 1, 1, "pods=3\ncaps=2\ncap_weights=[1, 0]")))
	f.hang(f.dir + "/p0/c0/b1/" + markName)
	f.must(os.Rename(f.dir+"/p1/c0/b0", f.dir+"/away"))
	f.folders.limits.read = time.Second
	for range 20 {
		o := f.put(3 * testCell)
		if at := f.object(o); at.pod != 2 || at.cap != 0 {
			t.Fatalf("an object went to pod %d, cap %d", at.pod, at.cap)
		}
		f.wantFaults(o, 0)
	}
	if n := len(f.folders.component(folderSet{Root: f.marks.layout.Root()}, config.Component{Block: 1}).calls); n != 1 {
		t.Errorf("the hung pod was waited for %d times; want once", n)
	}

	// A cap of weight 0 is no last resort, but a group that failed lately is.
	f.must(os.RemoveAll(f.dir + "/p2/c0/b0"))
	_, err := f.tryPut(1)
	f.want(err, repo.ErrUnavailable)
	f.must(os.Rename(f.dir+"/away", f.dir+"/p1/c0/b0"))
	if at := f.object(f.put(1)); at.pod != 1 {
		t.Fatalf("an object went to pod %d", at.pod)
	}
}

func TestOnlyDamageInSoundComponentsIsFinal(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, 1)
	o := f.put(10 * testCell)
	first := f.object(o).first
	wantFinal := func(want bool) {
		t.Helper()
		_, err := f.Verify(t.Context(), o.id, o.at, io.Discard)
		if lost, ok := errors.AsType[*repo.LostError](err); !ok || lost.Final != want {
			t.Fatalf("got %v; want a loss that is final: %v", err, want)
		}
	}
	wantMargin := func(want int, bad ...uint8) {
		t.Helper()
		if h, err := f.Health(t.Context()); err != nil || h.MarginOf(o.at, bad) != want {
			t.Fatalf("with bad pieces %v the margin is not %d: %v", bad, want, err)
		}
	}
	f.flip(f.piece(o, 1), 0)
	wantMargin(0, 1)
	remount := f.unmount(first)
	wantFinal(false)
	wantMargin(0, 0)
	wantMargin(-1, 1)
	remount()
	f.must(os.Remove(f.piece(o, 0)))
	wantFinal(true)
}
