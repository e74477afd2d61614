package fs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// sharers returns nodes that share every inode that they can.
func sharers(c *testvol.Cluster, count int) (nodes []*testvol.Node) {
	for range count {
		n := c.Join()
		n.Node.Sharing.ShareAlways()
		nodes = append(nodes, n)
	}
	return nodes
}

func sharedChanges(nodes ...*testvol.Node) (total uint64) {
	for _, n := range nodes {
		total += n.Node.Counters().SharedChanges.Load()
	}
	return total
}

func commits(nodes ...*testvol.Node) (total uint64) {
	for _, n := range nodes {
		total += n.Node.Counters().Snapshot(0).Commits.Count
	}
	return total
}

func onEach(t *testing.T, nodes []*testvol.Node, work func(i int, n *testvol.Node) error) {
	t.Helper()
	var wg sync.WaitGroup
	failures := make([]error, len(nodes))
	for i, n := range nodes {
		wg.Go(func() { failures[i] = work(i, n) })
	}
	wg.Wait()
	must(t, errors.Join(failures...))
}

func makeDirectory(t *testing.T, n *testvol.Node, name string) format.Ino {
	t.Helper()
	a, err := n.Make(t.Context(), format.RootIno, name, fs.Spec{Mode: syscall.S_IFDIR | 0o755})
	must(t, err)
	return a.Ino
}

func writeAt(t *testing.T, n *testvol.Node, ino format.Ino, p []byte, offset int) fs.Written {
	t.Helper()
	w, err := n.Write(t.Context(), ino, p, uint64(offset), fs.WriteOptions{})
	must(t, err)
	return w
}

func wantContents(t *testing.T, n *testvol.Node, ino format.Ino, want []byte) {
	t.Helper()
	var got []byte
	for buf := make([]byte, 1<<20); ; {
		count, _, err := n.Read(t.Context(), ino, buf, uint64(len(got)), filedata.ReadOptions{})
		must(t, err)
		if count == 0 {
			break
		}
		got = append(got, buf[:count]...)
	}
	if !bytes.Equal(got, want) {
		t.Fatalf("the file's %d bytes differ from the %d that were written", len(got), len(want))
	}
}

func TestASharedDirectoryStaysExact(t *testing.T) {
	t.Parallel()
	const each = 200
	c := testvol.New(t, 32, 8)
	nodes, ctx := sharers(c, 3), t.Context()
	dir := makeDirectory(t, nodes[0], "d")
	_, err := nodes[0].SetAttr(ctx, dir, fs.AttrChange{Mtime: new(time.Now().Add(time.Hour))})
	must(t, err)
	before, last := sharedChanges(nodes...), make([]time.Time, len(nodes))
	onEach(t, nodes, func(i int, n *testvol.Node) error {
		for f := range each {
			a, err := n.Make(ctx, dir, fmt.Sprint(i, "-", f), fs.Spec{Mode: []uint32{syscall.S_IFREG, syscall.S_IFDIR}[f%2]})
			if err == nil && f%64 == 0 {
				err = n.Node.Commits.Sync(ctx)
			}
			if err != nil {
				return err
			}
			last[i] = a.Btime
		}
		return nil
	})
	if got := sharedChanges(nodes...) - before; got != 3*each {
		t.Errorf("%d names were made in the shared directory, want all %d", got, 3*each)
	}
	for _, n := range nodes {
		a, err := n.Stat(ctx, dir)
		must(t, err)
		newest := slices.MaxFunc(last, time.Time.Compare)
		if !a.Mtime.Equal(newest) || !a.Ctime.Equal(newest) || a.Nlink != 2+3*each/2 {
			t.Errorf("mtime %v, ctime %v and %d links, want %v and %d", a.Mtime, a.Ctime, a.Nlink, newest, 2+3*each/2)
		}
		entries, err := n.ReadDir(ctx, dir, 0, 4*each)
		if err != nil || len(entries) != 3*each {
			t.Errorf("listed %d names, want %d: %v", len(entries), 3*each, err)
		}
	}
	finish(t, c)
}

// The first conflict is between families of names, and those after it between single names.
func TestOneSharerMakesEachName(t *testing.T) {
	t.Parallel()
	const names = 60
	c := testvol.New(t, 32, 8)
	nodes := sharers(c, 3)
	dir := makeDirectory(t, nodes[0], "d")
	var makers [names]atomic.Int32
	onEach(t, nodes, func(i int, n *testvol.Node) error {
		for f := range names {
			if f == names/2 && i == 0 {
				c.Elections.Depose()
			}
			made := n.MakeBatch(t.Context(), dir, []fs.NewFile{{Name: fmt.Sprint("own", f*3+i)}, {Name: fmt.Sprint("all", f)}})
			if made[1].Err == nil {
				makers[f].Add(1)
			} else if !errors.Is(made[1].Err, syscall.EEXIST) {
				return made[1].Err
			}
			if _, err := n.Lookup(t.Context(), dir, fmt.Sprint("all", f)); err != nil || made[0].Err != nil {
				return errors.Join(err, made[0].Err)
			}
		}
		return nil
	})
	for f := range makers {
		if got := makers[f].Load(); got != 1 {
			t.Errorf("name %d was made %d times", f, got)
		}
	}
	if sharedChanges(nodes...) < names {
		t.Errorf("only %d names were made in the shared directory", sharedChanges(nodes...))
	}
	finish(t, c)
}

// The new leader has no record of who has what.
func TestSharersKeepTheirNamesAndBytesThroughAChangeOfLeader(t *testing.T) {
	t.Parallel()
	c := testvol.New(t, 32, 8)
	nodes, ctx := sharers(c, 3), t.Context()
	dir, ino := makeDirectory(t, nodes[0], "d"), create(t, nodes[0], "f")
	first, second := bytes.Repeat([]byte{1}, 3*block), bytes.Repeat([]byte{2}, 3*block)
	_, err := nodes[2].Lookup(ctx, dir, "other")
	wantErr(t, "lookup", err, syscall.ENOENT)
	_, err = nodes[1].Make(ctx, dir, "name", fs.Spec{})
	must(t, err)
	writeAt(t, nodes[1], ino, first, 0)
	status, err := nodes[0].Node.Leader.Status(ctx)
	must(t, err)
	c.Elections.Depose()
	testvol.Await(t, "a new term", func() bool {
		now, err := nodes[2].Node.Leader.Status(ctx)
		return err == nil && now.GetRoot().GetTerm() > status.GetRoot().GetTerm()
	})
	_, err = nodes[2].Make(ctx, dir, "name", fs.Spec{})
	wantErr(t, "the second create", err, syscall.EEXIST)
	writeAt(t, nodes[2], ino, second, 100)
	must(t, nodes[2].Node.Commits.Sync(ctx))
	wantContents(t, nodes[0], ino, append(first[:100], second...))
	finish(t, c)
}

func TestSharedChangesReachTheIndexOfChanges(t *testing.T) {
	t.Parallel()
	c := testvol.New(t, 32, 8)
	nodes, ctx := sharers(c, 3), t.Context()
	dir, ino := makeDirectory(t, nodes[0], "d"), create(t, nodes[0], "f")
	var cursor format.Seq
	for round := range 6 {
		n := nodes[round%2]
		_, err := n.Make(ctx, dir, fmt.Sprint(round%2, "-", round), fs.Spec{})
		must(t, err)
		if w := writeAt(t, n, ino, make([]byte, 3*block), round*3*block); !w.Shared {
			t.Fatal("the write was not shared")
		}
		must(t, nodes[round%3].Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
			d, errDir := inode.Read(snap, dir)
			f, errFile := inode.Read(snap, ino)
			must(t, errors.Join(errDir, errFile))
			if min(d.MetaSeq, f.MetaSeq, f.DataSeq) <= cursor || f.Size != uint64((round+1)*3*block) {
				t.Errorf("round %d: a change is missing, or lies behind the cursor", round)
			}
			cursor = snap.LastSeq
			return nil
		}))
	}
	finish(t, c)
}

func TestInterleavedWritersDoNotCommitForEachOther(t *testing.T) {
	t.Parallel()
	for _, size := range []int{16 * block, 47008} {
		const records = 200
		c := testvol.New(t, 32, 128)
		nodes := sharers(c, 4)
		ino, want := create(t, nodes[0], "f"), noise(rand.New(rand.NewPCG(1, 1)), records*size)
		before, began := commits(nodes...), time.Now()
		for i := range records {
			if w := writeAt(t, nodes[i%4], ino, want[i*size:][:size], i*size); !w.Shared {
				t.Fatalf("record %d of %d bytes was not shared", i, size)
			}
		}
		// The creator commits as it gives the file up, and each node once a second.
		if got, most := commits(nodes...)-before, 2+4*uint64(1+time.Since(began)/time.Second); got > most {
			t.Errorf("%d commits for %d changes of writer, want at most %d", got, records, most)
		}
		wantContents(t, nodes[1], ino, want)
		finish(t, c)
	}
}

// Each step is one call, so the file must always be what one node would have made of the same calls.
func TestASharedFileMatchesTheModel(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(2)) {
		c := testvol.New(t, 32, 24)
		nodes, ctx, rng := sharers(c, 3), t.Context(), rand.New(rand.NewPCG(seed, 0))
		ino, model, version := create(t, nodes[0], "f"), entry{}, format.DataVersion(0)
		const region = 5*block + 1001
		for range 300 {
			who := rng.IntN(len(nodes))
			switch n, roll := nodes[who], rng.IntN(40); {
			case roll == 0:
				size := rng.IntN(len(model.data) + block)
				model.resize(size)
				_, err := n.SetAttr(ctx, ino, fs.AttrChange{Size: new(uint64(size))})
				must(t, err)
			case roll == 1:
				a := fs.Allocation{Offset: uint64(rng.IntN(9 * region)), Length: uint64(1 + rng.IntN(region)), KeepSize: rng.IntN(2) == 0}
				model.allocate(a)
				must(t, n.Allocate(ctx, ino, a))
			case roll == 2:
				// This version may be copied, so the next write must leave it.
				wantContents(t, n, ino, model.data)
				a, err := n.Stat(ctx, ino)
				must(t, err)
				version = a.DataVersion
			case roll < 7:
				must(t, n.Node.Commits.Sync(ctx))
			default:
				// Most writes keep to their node's regions, which share blocks with their neighbours.
				from := rng.IntN(region) * rng.IntN(2)
				p := noise(rng, max(1, region-from-rng.IntN(region)*rng.IntN(2))+roll/39*block)
				offset := (rng.IntN(3)*len(nodes)+who)*region + from
				model.write(p, offset)
				if w := writeAt(t, n, ino, p, offset); w.Version <= version {
					t.Fatalf("seed %d: a write left version %d, after %d was read", seed, w.Version, version)
				}
			}
		}
		wantContents(t, nodes[0], ino, model.data)
		if got := sharedChanges(nodes...); got < 100 {
			t.Errorf("seed %d: only %d writes were shared", seed, got)
		}
		finish(t, c)
	}
}

// A shared write always takes new blocks, but one under the ordinary lock does not.
func TestSharersOverwriteAFileOnAFullDevice(t *testing.T) {
	t.Parallel()
	c := testvol.New(t, 32, 4)
	nodes, rng := sharers(c, 2), rand.New(rand.NewPCG(2, 2))
	ino := create(t, nodes[0], "f")
	var want []byte
	for {
		p := noise(rng, 32*block)
		if _, err := nodes[len(want)/len(p)%2].Write(t.Context(), ino, p, uint64(len(want)), fs.WriteOptions{}); err != nil {
			wantErr(t, "filling", err, syscall.ENOSPC)
			break
		}
		want = append(want, p...)
	}
	if len(want) != 4<<20 || sharedChanges(nodes...) < 16 {
		t.Fatalf("%d bytes fitted, with %d shared writes", len(want), sharedChanges(nodes...))
	}
	for i := range 4 {
		p := noise(rng, 47008)
		copy(want[i*len(p):], p)
		writeAt(t, nodes[i%2], ino, p, i*len(p))
	}
	wantContents(t, nodes[0], ino, want)
	finish(t, c)
}

func TestACrashedSharerLosesOnlyWhatItHadNotSynced(t *testing.T) {
	t.Parallel()
	const size = 3*block + 7
	c := testvol.New(t, 32, 8)
	nodes, ctx := sharers(c, 3), t.Context()
	dir, ino := makeDirectory(t, nodes[0], "d"), create(t, nodes[0], "f")
	data := noise(rand.New(rand.NewPCG(3, 3)), 4*size)
	for i := range 4 {
		n := nodes[2-i%2]
		writeAt(t, n, ino, data[i*size:][:size], i*size)
		_, err := n.Make(ctx, dir, string(rune('a'+i)), fs.Spec{})
		must(t, err)
		if i == 0 {
			must(t, n.Node.Commits.Sync(ctx))
		}
	}
	nodes[2].Crash()
	// A commit may have come by the clock. It has both the write and the name, or the write alone.
	_, err := nodes[0].Make(ctx, dir, "c", fs.Spec{})
	got := make([]byte, size)
	_, _, errRead := nodes[0].Read(ctx, ino, got, 2*size, filedata.ReadOptions{})
	must(t, errRead)
	if err == nil && !bytes.Equal(got, data[2*size:3*size]) {
		clear(data[2*size : 3*size])
	} else if err != nil {
		wantErr(t, "the name", err, syscall.EEXIST)
	}
	wantContents(t, nodes[1], ino, data)
	_, err = nodes[1].Make(ctx, dir, "a", fs.Spec{})
	wantErr(t, "the synced name", err, syscall.EEXIST)
	finish(t, c)
}

func TestWritesThatNeedMoreAreNotShared(t *testing.T) {
	t.Parallel()
	c := testvol.New(t, 32, 8)
	nodes, ctx, p := sharers(c, 2), t.Context(), make([]byte, 4*block)
	ino := create(t, nodes[0], "f")
	if !writeAt(t, nodes[1], ino, p, 0).Shared {
		t.Fatal("a plain write was not shared")
	}
	w, err := nodes[0].Write(ctx, ino, p, 0, fs.WriteOptions{MeansAppend: func() bool { return true }})
	if err != nil || w.Offset != uint64(len(p)) {
		t.Errorf("an append went to %d: %v", w.Offset, err)
	}
	_, err = nodes[0].SetAttr(ctx, ino, fs.AttrChange{Mode: new(uint32(0o4755))})
	must(t, err)
	w, err = nodes[1].Write(ctx, ino, p, 0, fs.WriteOptions{DropSetID: true})
	if err != nil || !w.ModeChanged {
		t.Errorf("a write left the setuid bit: %v", err)
	}
	must(t, nodes[0].SetProtection(ctx, ino, fs.ProtectionChange{Flags: format.FlagAppend, Privileged: true}))
	_, err = nodes[1].Write(ctx, ino, p, 0, fs.WriteOptions{})
	wantErr(t, "overwriting an append-only file", err, syscall.EPERM)
	finish(t, c)
}

// Nothing here asks for sharing: contention alone brings it about, and only with the feature.
func TestContendedInodesComeToBeShared(t *testing.T) {
	t.Parallel()
	for _, without := range []format.Features{0, format.FeatureSharing} {
		disk := faulty.NewDisk(48 << 8)
		_, err := volume.Format(disk.Attach(), volume.Layout{MetaBlocks: 32 << 8, Without: without})
		must(t, err)
		c := testvol.On(t, disk)
		nodes := []*testvol.Node{c.Join(), c.Join()}
		dir, ino := makeDirectory(t, nodes[0], "d"), create(t, nodes[0], "f")
		var shared bool
		for i := range 40 {
			_, err := nodes[i%2].Make(t.Context(), dir, fmt.Sprint(i%2, "-", i), fs.Spec{})
			must(t, err)
			shared = writeAt(t, nodes[i%2], ino, make([]byte, 2*block), i*2*block).Shared
		}
		if got := sharedChanges(nodes...); without == 0 && (got < 50 || !shared) || without != 0 && got != 0 {
			t.Errorf("without %q, %d of 80 changes were shared", without, got)
		}
		finish(t, c)
	}
}

// Both nodes count each block that they have in common, until they merge.
func TestSharersFillAQuotaExactly(t *testing.T) {
	t.Parallel()
	const size = 2*block + block/2
	c, a, b := twoNodes(t, "")
	b.Configure("[quota.user.7]\nmax_bytes = '80K'")
	must(t, a.Add(ann, "f", 0))
	ino, nodes := a.Ino("f"), []*testvol.Node{a.Node, b.Node}
	for i := range 8 {
		nodes[i%2].Node.Sharing.ShareAlways()
		writeAt(t, nodes[i%2], ino, make([]byte, size), i*size)
	}
	if got := sharedChanges(nodes...); got < 4 {
		t.Errorf("only %d writes were shared", got)
	}
	a.WantUse("user 7", 20, 1)
	_, err := a.Write(t.Context(), ino, make([]byte, 16*block), 8*size, fs.WriteOptions{})
	wantErr(t, "past the quota", err, syscall.EDQUOT)
	writeAt(t, b.Node, ino, make([]byte, size), 100)
	b.WantUse("user 7", 20, 1)
	finish(t, c)
}

func TestALostSharersLateWritesChangeNothing(t *testing.T) {
	t.Parallel()
	const size = 4*block + 100
	c, rng := testvol.New(t, 32, 32), rand.New(rand.NewPCG(4, 4))
	survivor, lost := sharers(c, 1)[0], c.JoinLate()
	lost.Node.Node.Sharing.ShareAlways()
	ino, want := create(t, survivor, "f"), noise(rng, 4*size)
	for i, n := range []*testvol.Node{lost.Node, survivor, lost.Node, survivor} {
		writeAt(t, n, ino, want[i*size:][:size], i*size)
	}
	lost.LoseDuring(func() {
		writeAt(t, lost.Node, ino, noise(rng, size), 0)
		_ = lost.Node.Node.Commits.Sync(t.Context()) // the node is lost in this
	})
	if got := sharedChanges(survivor, lost.Node); got != 6 {
		t.Fatalf("%d changes were shared, want the create and 5 writes", got)
	}
	wantContents(t, survivor, ino, want)
	copy(want, noise(rng, 2*size))
	writeAt(t, survivor, ino, want[:2*size], 0)
	expectIntact := fillUp(t, survivor)
	if lost.Deliver() == 0 {
		t.Error("no write was late")
	}
	wantContents(t, survivor, ino, want)
	expectIntact()
	finish(t, c)
}

func TestABlockThatFailsBeforeItsMergeFailsOnlyItsFile(t *testing.T) {
	t.Parallel()
	c, ctx, rng := testvol.New(t, 32, 8), t.Context(), rand.New(rand.NewPCG(7, 7))
	var failing atomic.Bool
	var reads atomic.Int32
	other := sharers(c, 1)[0]
	n := c.JoinWatched(func(op testvol.Op) error {
		// The first read is the write's own.
		if op.Verb == testvol.Read && op.Blocks.Start >= 32<<8 && failing.Load() && reads.Add(1) > 1 {
			return syscall.EIO
		}
		return nil
	})
	n.Node.Sharing.ShareAlways()
	ino, want := create(t, other, "f"), noise(rng, 4*block)
	writeAt(t, other, ino, want, 0)
	open := func(ino format.Ino) *fs.File {
		f, _, err := n.Open(ctx, ino)
		must(t, err)
		t.Cleanup(func() { _ = f.Close(ctx) }) // the node has gone by then
		return f
	}
	first, second, bystander := open(ino), open(ino), open(create(t, n, "g"))

	failing.Store(true)
	p := noise(rng, 2*block)
	if !writeAt(t, n, ino, p, 3*block+100).Shared {
		t.Fatal("the write was not shared")
	}
	must(t, bystander.Sync(ctx))
	failing.Store(false)
	for _, syncer := range []interface{ Sync(context.Context) error }{open(ino), first, second, n.Files} {
		wantErr(t, "the first sync", syncer.Sync(ctx), syscall.EIO)
		must(t, syncer.Sync(ctx))
	}
	must(t, open(ino).Sync(ctx))
	wantContents(t, other, ino, append(want, p[block-100:]...))
	finish(t, c)
}

func TestASharedFileGrowsWithZerosOverWhatWasTruncated(t *testing.T) {
	t.Parallel()
	c, rng := testvol.New(t, 32, 8), rand.New(rand.NewPCG(8, 8))
	nodes, p := sharers(c, 2), noise(rng, 2*block)
	ino := create(t, nodes[0], "f")
	writeAt(t, nodes[0], ino, p, 0)
	_, err := nodes[0].SetAttr(t.Context(), ino, fs.AttrChange{Size: new(uint64(100))})
	must(t, err)
	writeAt(t, nodes[1], ino, p, 2*block)
	wantContents(t, nodes[0], ino, slices.Concat(p[:100], make([]byte, 2*block-100), p))
	finish(t, c)
}

func TestNoMemoryTierHidesASharedWrite(t *testing.T) {
	t.Parallel()
	c, rng := testvol.New(t, tieredMetaMiB, 8), rand.New(rand.NewPCG(5, 5))
	nodes := []*testvol.Node{joinTiered(t, c, 8*mib).Node, joinTiered(t, c, 8*mib).Node}
	ino, want := create(t, nodes[0], "f"), noise(rng, 16*block)
	writeAt(t, nodes[0], ino, want, 0)
	for i := range 4 {
		for _, n := range nodes {
			n.Node.Sharing.ShareAlways()
			must(t, n.Tiering().LoadMemory(t.Context(), ino))
			wantContents(t, n, ino, want)
		}
		p := noise(rng, 3*block)
		copy(want[i*5000:], p)
		if !writeAt(t, nodes[i%2], ino, p, i*5000).Shared {
			t.Fatal("the write was not shared")
		}
	}
	finish(t, c)
}

func TestAFileOfInterleavedRecordsIsReadInFewRequests(t *testing.T) {
	t.Parallel()
	const size, records = 47008, 22
	c := testvol.New(t, 32, 32)
	nodes, want := sharers(c, 2), noise(rand.New(rand.NewPCG(6, 6)), size*records)
	ino := create(t, nodes[0], "f")
	for i := range records {
		writeAt(t, nodes[i%2], ino, want[i*size:][:size], i*size)
	}
	var reads atomic.Int32
	reader := c.JoinWatched(func(op testvol.Op) error {
		if op.Verb == testvol.Read && op.Blocks.Start >= 33<<8 {
			reads.Add(1)
		}
		return nil
	})
	wantContents(t, reader, ino, want)
	if got := reads.Load(); got == 0 || got > records/2 {
		t.Errorf("%d reads of the data region for %d records", got, records)
	}
	finish(t, c)
}

func TestNodesThatReadEachOthersNewFilesTakeTurns(t *testing.T) {
	t.Parallel()
	c := testvol.New(t, 32, 8)
	nodes := []*testvol.Node{c.Join(), c.Join()}
	dir := makeDirectory(t, nodes[0], "d")
	for i := range 20 {
		_, err := nodes[i%2].Make(t.Context(), dir, fmt.Sprint(i), fs.Spec{})
		must(t, err)
		_, err = nodes[1-i%2].Lookup(t.Context(), dir, fmt.Sprint(i))
		must(t, err)
	}
	if got := sharedChanges(nodes...); got != 0 {
		t.Errorf("%d creates were shared", got)
	}
	finish(t, c)
}
