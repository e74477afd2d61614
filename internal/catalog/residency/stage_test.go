package residency_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestStagingFillsOnlyWhatIsOffline(t *testing.T) {
	const block = blockdev.BlockSize
	c, ctx := testvol.New(t, 16, 16), t.Context()
	n := c.Join()
	a, err := n.Make(ctx, format.RootIno, "f", fs.Spec{Mode: 0o644})
	must(t, err)
	// The file is two blocks, a hole of one, and one and a bit more.
	const size = 4*block + 100
	fill := func(b byte, length int) []byte { return bytes.Repeat([]byte{b}, length) }
	_, err = n.Write(ctx, a.Ino, fill(1, 2*block), 0, fs.WriteOptions{})
	must(t, err)
	w, err := n.Write(ctx, a.Ino, fill(1, block+100), 3*block, fs.WriteOptions{})
	must(t, err)
	must(t, n.Catalog.Residency.ReleaseOutside(ctx, a.Ino, w.Version))

	// The bytes differ each time only to show which staging wrote them.
	must(t, n.Catalog.Residency.Stage(ctx, a.Ino, w.Version, fill(2, block), block))
	must(t, n.Catalog.Residency.Stage(ctx, a.Ino, w.Version, fill(3, size), 0))

	got := make([]byte, size)
	_, _, err = n.Read(ctx, a.Ino, got, 0, filedata.ReadOptions{})
	must(t, err)
	if !bytes.Equal(got, slices.Concat(fill(3, block), fill(2, block), fill(0, block), fill(3, block+100))) {
		t.Error("staging wrote to a hole or to an online block, or missed an offline one")
	}
	a, err = n.Stat(ctx, a.Ino)
	must(t, err)
	if a.Size != size || a.Blocks != 4 || a.OfflineBytes != 0 || a.DataVersion != w.Version {
		t.Errorf("after staging, the file is %+v", a)
	}
	c.Stop()
	testcheck.Volume(t, c.Volume())
}
