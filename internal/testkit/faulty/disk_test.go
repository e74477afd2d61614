package faulty

import (
	"bytes"
	"errors"
	"testing"

	"github.com/scout-archive/scout/blockdev"
)

func filled(b byte) []byte { return bytes.Repeat([]byte{b}, blockdev.BlockSize) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, d *Disk, at blockdev.BlockNo) []byte {
	t.Helper()
	p := blockdev.Buffer(1)
	must(t, d.Attach().ReadAt(p, at))
	return p
}

func TestCrashKeepsOnlyWhatItsOwnHostFlushed(t *testing.T) {
	d := NewDisk(4)
	a, b := d.Attach(), d.Attach()
	must(t, b.WriteAt(filled(9), 0))
	must(t, a.WriteAt(filled(1), 0))
	must(t, b.WriteAt(filled(2), 1))
	must(t, a.Flush())
	if !bytes.Equal(read(t, d, 1), filled(2)) {
		t.Fatal("an unflushed write is not visible")
	}
	var lost, kept, torn int
	for seed := range uint64(100) {
		after := d.Crash(seed)
		if !bytes.Equal(read(t, after, 0), filled(1)) {
			t.Fatalf("seed %d lost a flushed write", seed)
		}
		got := read(t, after, 1)
		if !bytes.Equal(got, read(t, d.Crash(seed), 1)) {
			t.Fatalf("seed %d is not repeatable", seed)
		}
		switch n := bytes.Count(got, []byte{2}); {
		case n == 0:
			lost++
		case n == len(got):
			kept++
		case n%sectorSize == 0:
			torn++
		default:
			t.Fatalf("seed %d tore a sector", seed)
		}
	}
	if lost == 0 || kept == 0 || torn == 0 {
		t.Fatalf("%d lost, %d kept, %d torn", lost, kept, torn)
	}
}

func TestFailAtAndCutAt(t *testing.T) {
	d := NewDisk(1)
	dev := d.Attach()
	d.FailAt(2)
	d.CutAt(4)
	for i, fails := range []bool{false, true, false, true, true} {
		if err := dev.WriteAt(filled(byte(i+1)), 0); errors.Is(err, ErrInjected) != fails {
			t.Errorf("operation %d: %v", i+1, err)
		}
	}
	if d.Ops() != 5 || d.visible(0)[0] != 3 {
		t.Errorf("%d operations, and the block holds write %d", d.Ops(), d.visible(0)[0])
	}
}

func TestCorruptAndGrow(t *testing.T) {
	d := NewDisk(1)
	dev := d.Attach()
	if dev.WriteAt(filled(1), 1) == nil {
		t.Fatal("wrote past the end")
	}
	d.Grow(2)
	if size, err := dev.Size(); size != 3 || err != nil {
		t.Fatalf("Size = %d, %v", size, err)
	}
	must(t, dev.WriteAt(filled(1), 1))
	d.Corrupt(1)
	if got := read(t, d.Crash(0), 1); bytes.Count(got, []byte{1}) != len(got)-1 {
		t.Fatal("Corrupt did not change exactly one byte")
	}
}
