package localtree

import (
	"errors"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

func TestNoChunkIsMarkedAfterAFlushHasFailed(t *testing.T) {
	l, err := Open(t.TempDir())
	must(t, err)
	defer l.Close()
	partial, err := l.Begin(&tree.Entry{Path: "f", Stamp: tree.Stamp{Size: 2 * tree.Block}}, [tree.SourceHashSize]byte{}, 2)
	must(t, err)
	file, err := l.partials.Get(partial.ID)
	must(t, err)
	_ = file.flush(func(int) error { return syscall.EIO }) // as another chunk's Mark would
	if err := l.Mark(partial.ID, 1); !errors.Is(err, syscall.EIO) {
		t.Errorf("the next Mark gives %v", err)
	}
	must(t, l.End(partial.ID, false))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
