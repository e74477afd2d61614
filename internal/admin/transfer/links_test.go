package transfer

import (
	"path/filepath"
	"testing"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

func TestALinkedSnapshotCausesNoCopyAndIsNotChanged(t *testing.T) {
	p, monday := newPair(t), filepath.Join(t.TempDir(), "monday")
	p.sh(`cd $S; echo 1 | tee plain linked mode; ln linked twin; ln -s plain symlink`)
	p.mustCopy()
	p.sh(`cp -al $D ` + monday)
	if n := p.mustCopy(); n.Files.Load() != 0 || n.Unchanged.Load() != 5 {
		t.Fatalf("copied %d, and left %d", n.Files.Load(), n.Unchanged.Load())
	}
	p.sh(`cd $S; ln plain another; chmod 600 mode`)
	if n := p.mustCopy(); n.Files.Load() != 2 || n.Bytes.Load() != 2 {
		t.Fatalf("made %d, with %d bytes", n.Files.Load(), n.Bytes.Load())
	}
	if got := p.sh(`test $D/another -ef ` + monday + `/plain; stat -c %a $D/mode ` + monday + `/mode | xargs`); got != "600 644" {
		t.Fatal(got)
	}
}

func TestFilesThatLookAlikeAreNotLeftAsOne(t *testing.T) {
	p := newPair(t)
	p.sh(`cd $S; for f in a b c d; do echo $f > $f; done; touch -d @9 *; ln c c2; ln d d2
		cp -p b d $D; cd $D; ln b a; ln d c; cp -p $S/c c2; ln c2 d2`)
	if n := p.mustCopy(); n.Bytes.Load() != 2 {
		t.Errorf("copied %d bytes, though only a had no copy", n.Bytes.Load())
	}
	p.wantCopied()
}

// A numberless tree gives all its files one inode number, as some network file systems do.
type numberless struct{ tree.Tree }

func (n numberless) Stat(paths []string) ([]tree.Entry, error) {
	page, err := n.Tree.Stat(paths)
	for i := range page {
		if page[i].IsRegular() {
			page[i].Ino = 1
		}
	}
	return page, err
}

func (n numberless) Read(wants []tree.Want, buf []byte) ([]tree.Piece, error) {
	for i := range wants {
		page, err := n.Tree.Stat([]string{wants[i].Path})
		if err != nil {
			return nil, err
		}
		wants[i].Ino = page[0].Ino
	}
	return n.Tree.Read(wants, buf)
}

func TestFilesWithOneInodeNumberAreNotMerged(t *testing.T) {
	p := newPair(t)
	p.sh(`cd $S; echo a > a; echo b > b; ln a a2; ln b b2; touch -d @9 a b
		until [ "$(stat -c %z a)" != "$(stat -c %z b)" ]; do touch -d @9 b; done`)
	p.wrapA = func(inner tree.Tree) tree.Tree { return numberless{inner} }
	p.mustCopy()
	p.wantCopied()
}

func TestWhichTimesCountAsTheSame(t *testing.T) {
	at := func(sec, nsec, ctimeNsec int64) *tree.Entry {
		return &tree.Entry{Stamp: tree.Stamp{Mtime: tree.Time{Sec: sec, Nsec: nsec}, Ctime: tree.Time{Sec: 99, Nsec: ctimeNsec}}}
	}
	source := at(11, 987654321, 7)
	for i, c := range []struct {
		window string
		copy   *tree.Entry
		same   bool
	}{
		{"", at(11, 0, 0), true}, {"", at(11, 980000000, 30000000), true}, {"", at(11, 987654300, 500), true},
		{"", at(11, 0, 123456789), false}, {"", at(10, 0, 0), false}, {"", at(11, 970000000, 0), false},
		{"-1", at(11, 0, 0), false}, {"-1", at(11, 987654321, 0), true},
		{"0", at(11, 5, 5), true}, {"0", at(12, 0, 5), false},
		{"1", at(10, 0, 5), true}, {"1s", at(12, 999999999, 5), true}, {"1", at(13, 0, 5), false}, {"1", at(1<<40, 0, 5), false},
		{"20ms", at(12, 0, 5), true}, {"20ms", at(11, 0, 5), false},
	} {
		var w Window
		if c.window != "" {
			must(t, w.Set(c.window))
		}
		if w.sameTime(source, c.copy) != c.same || w.sameTime(c.copy, source) != c.same {
			t.Errorf("case %d: want %v", i, c.same)
		}
	}
}

func TestProgressCountsFilesThatHaveNoBytes(t *testing.T) {
	p := newPair(t)
	p.sh(`touch $S/{1..10}`)
	var counts *Counts
	var halfway [2]uint64
	p.vary = func(o *CopyOptions) { counts = o.Counts }
	p.wrapA = func(inner tree.Tree) tree.Tree {
		return hookedTree{inner, func(...string) error {
			halfway[0], halfway[1] = counts.WorkDone()
			return nil
		}}
	}
	done, total := p.mustCopy().WorkDone()
	if halfway != [2]uint64{0, 10 * fileCost} || done != total || total != halfway[1] {
		t.Fatalf("at first %v, and at last %d of %d", halfway, done, total)
	}
}
