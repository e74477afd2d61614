package fs_test

import (
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestNodesFillOnePartialFileAtATime(t *testing.T) {
	c, ctx := testvol.New(t, 16, 64), t.Context()
	nodes := sharers(c, 2)
	copier := func(n *testvol.Node) fs.Copier { return n.Files.Session(inode.Caller{}, inode.Batch).Copier() }
	const chunk = 16 * block
	want, temp := noise(rand.New(rand.NewPCG(1, 2)), 7*chunk+5), inode.Place{Dir: format.RootIno, Name: fs.PartialPrefix + "f"}
	ino, err := copier(nodes[0]).MakePartial(ctx, temp, uint64(len(want)), []byte{0})
	must(t, err)
	before := sharedChanges(nodes...)
	onEach(t, nodes, func(i int, n *testvol.Node) (err error) {
		for at := i * chunk; at < len(want) && err == nil; at += 2 * chunk {
			err = copier(n).WritePartial(ctx, ino, want[at:min(at+chunk, len(want))], uint64(at))
		}
		return err
	})
	wantErr(t, "a write past the end", copier(nodes[1]).WritePartial(ctx, ino, want[:chunk], 7*chunk), syscall.EINVAL)
	must(t, copier(nodes[0]).Publish(ctx, ino, temp, "f", 0o644, &fs.Meta{}))
	wantErr(t, "a late write", copier(nodes[1]).WritePartial(ctx, ino, want[:chunk], chunk), copies.ErrPartialChanged)
	wantContents(t, nodes[1], ino, want)
	if sharedChanges(nodes...) == before {
		t.Error("no write shared the file")
	}
	c.Stop()
	testcheck.Volume(t, c.Volume())
}
