package fs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

const mib = 1 << 20

// A lateFile is the model of a file that a lost node was changing.
type lateFile struct {
	*entry
	// uncertain has a 1 for each byte that a lost node's unsynced write may replace.
	// Once anyone has read or written a byte, nothing late may change it.
	uncertain *entry
	// lateChange is the kind of change that the lost node makes.
	lateChange   func(*lateFile, *rand.Rand) change
	preallocated bool
}

// A change is a write, an allocation, or else a new size.
type change struct {
	data       []byte
	at         int
	allocation *fs.Allocation
}

func (c change) on(ctx context.Context, n *testvol.Node, ino format.Ino) (err error) {
	switch size := uint64(c.at); {
	case c.data != nil:
		_, err = n.Write(ctx, ino, c.data, uint64(c.at), fs.WriteOptions{})
	case c.allocation != nil:
		err = n.Allocate(ctx, ino, *c.allocation)
	default:
		_, err = n.SetAttr(ctx, ino, fs.AttrChange{Size: &size})
	}
	return err
}

func (c change) model(e *entry, data []byte) {
	switch {
	case c.data != nil:
		e.write(data, c.at)
	case c.allocation != nil:
		e.allocate(*c.allocation)
	default:
		e.resize(c.at)
	}
}

func overwriting(f *lateFile, rng *rand.Rand) change {
	return change{data: noise(rng, 1+rng.IntN(3*block)), at: rng.IntN(len(f.data) + 1)}
}

func appending(f *lateFile, rng *rand.Rand) change {
	return change{data: noise(rng, 1+rng.IntN(block/2)), at: len(f.data) + rng.IntN(2)*rng.IntN(block)}
}

func resizing(f *lateFile, rng *rand.Rand) change {
	if rng.IntN(2) == 0 {
		return appending(f, rng)
	}
	return change{at: max(0, len(f.data)+block-rng.IntN(3*block))}
}

func allocating(f *lateFile, rng *rand.Rand) change {
	zero := rng.IntN(2) == 0
	a := fs.Allocation{Offset: uint64(rng.IntN(len(f.data) + 1)), Length: uint64(1 + rng.IntN(4*block)), Zero: zero}
	a.NoBlocks = zero && rng.IntN(2) == 0
	a.KeepSize = a.NoBlocks || rng.IntN(2) == 0
	return change{allocation: &a}
}

var lateChanges = []func(*lateFile, *rand.Rand) change{overwriting, appending, resizing, allocating}

// A lateHistory loses nodes with writes queued, and goes on using their files.
type lateHistory struct {
	t     *testing.T
	rng   *rand.Rand
	files []*lateFile
	lost  []*testvol.LateNode
}

func (h *lateHistory) apply(n *testvol.Node, f *lateFile, c change) {
	h.t.Helper()
	must(h.t, c.on(h.t.Context(), n, f.ino))
	c.model(f.entry, c.data)
	c.model(f.uncertain, make([]byte, len(c.data)))
}

func (h *lateHistory) makeFiles(n *testvol.Node) {
	for i := range 48 {
		ino := create(h.t, n, fmt.Sprint(i))
		f := &lateFile{newEntry(ino, format.Regular), newEntry(ino, format.Regular), lateChanges[i%len(lateChanges)], h.rng.IntN(3) == 0}
		size := 1 + h.rng.IntN(32*block)
		if f.preallocated {
			h.apply(n, f, change{allocation: &fs.Allocation{Length: uint64(size + 2*block), KeepSize: h.rng.IntN(2) == 0}})
		}
		h.apply(n, f, change{data: noise(h.rng, size/2+1)})
		h.files = append(h.files, f)
	}
}

// lose has a node work on all files, first with success, and then with its writes held back.
func (h *lateHistory) lose(n *testvol.LateNode) {
	for i, f := range h.files {
		// The node's first commit ends its run, so files that may need one come last.
		// The others get an intent for all their blocks, or need one only for the tail.
		onlyAppended := i%len(lateChanges) == 1 && !f.preallocated
		if i < len(h.files)*3/4 && !onlyAppended {
			for range 2 {
				h.apply(n.Node, f, change{data: noise(h.rng, max(len(f.data), 17*block))})
			}
		}
		for range 3 {
			h.apply(n.Node, f, f.lateChange(f, h.rng))
		}
		h.apply(n.Node, f, appending(f, h.rng))
	}
	n.LoseDuring(func() {
		for _, f := range h.files {
			unsynced := &lateFile{entry: &entry{data: bytes.Clone(f.data)}}
			for range 3 {
				c := f.lateChange(unsynced, h.rng)
				c.model(unsynced.entry, c.data)
				f.markUncertain(unsynced.data)
				if c.on(h.t.Context(), n.Node, f.ino) != nil {
					return
				}
			}
		}
	})
	h.lost = append(h.lost, n)
}

// markUncertain takes the contents that a lost node may have written. Past their end, a block may hold anything.
func (f *lateFile) markUncertain(unsynced []byte) {
	for i := range f.data {
		if i >= len(unsynced) || unsynced[i] != f.data[i] {
			f.uncertain.data[i] = 1
		}
	}
}

// read requires a range to agree with the model wherever there is no uncertainty, and leaves none.
func (h *lateHistory) read(n *testvol.Node, f *lateFile, from int, copying bool) {
	h.t.Helper()
	got := make([]byte, len(f.data)-from)
	if copying {
		readForCopy(h.t, n, f.ino, got, from)
	} else if count, _, err := n.Read(h.t.Context(), f.ino, got, uint64(from), filedata.ReadOptions{}); err != nil || count != len(got) {
		h.t.Fatalf("inode %d gives %d bytes of %d: %v", f.ino, count, len(got), err)
	}
	for i, b := range got {
		if f.uncertain.data[from+i] == 0 && b != f.data[from+i] {
			h.t.Fatalf("byte %d of inode %d, which has %d, has changed", from+i, f.ino, len(f.data))
		}
	}
	copy(f.data[from:], got)
	clear(f.uncertain.data[from:])
}

func readForCopy(t *testing.T, n *testvol.Node, ino format.Ino, p []byte, offset int) {
	t.Helper()
	must(t, tryReadForCopy(t, n, ino, p, offset))
}

func tryReadForCopy(t *testing.T, n *testvol.Node, ino format.Ino, p []byte, offset int) error {
	t.Helper()
	a, err := n.Stat(t.Context(), ino)
	must(t, err)
	requests := []filedata.ReadRequest{{Ino: ino, Version: a.DataVersion, Run: format.Run{Offset: uint64(offset), Length: uint64(len(p))}}}
	must(t, filedata.ReadBatch(t.Context(), n.Inodes, make([]byte, mib), requests))
	copy(p, requests[0].Data)
	return requests[0].Err
}

// use does one thing to a file that a survivor might.
func (h *lateHistory) use(n *testvol.Node, f *lateFile) {
	ctx := h.t.Context()
	switch pick := h.rng.IntN(12); pick {
	case 0, 1:
		h.read(n, f, h.rng.IntN(len(f.data)/block+1)*block, pick == 0)
	case 2:
		must(h.t, n.Tiering().LoadMemory(ctx, f.ino))
		h.read(n, f, 0, false)
	case 3:
		a, err := n.Stat(ctx, f.ino)
		must(h.t, err)
		must(h.t, n.Catalog.Residency.ReleaseOutside(ctx, f.ino, a.DataVersion))
		must(h.t, n.Catalog.Residency.Stage(ctx, f.ino, a.DataVersion, f.data, 0))
		h.read(n, f, 0, false)
	default:
		h.apply(n, f, lateChanges[pick%len(lateChanges)](f, h.rng))
	}
}

// fillUp takes all free data space, and returns a check that what it wrote is still there.
func fillUp(t *testing.T, n *testvol.Node) (expectIntact func()) {
	t.Helper()
	ino, data := create(t, n, "filler"), bytes.Repeat([]byte{0xF1}, 16*block)
	var size int
	for _, piece := range [][]byte{data, data[:block]} {
		var err error
		for err == nil {
			var w fs.Written
			w, err = n.Write(t.Context(), ino, piece, 0, fs.WriteOptions{Append: true})
			size += w.N
		}
		wantErr(t, "the last write", err, syscall.ENOSPC)
	}
	must(t, n.Node.Commits.Sync(t.Context()))
	return func() {
		t.Helper()
		expectContents(t, n, ino, bytes.Repeat(data[:1], size))
	}
}

func expectContents(t *testing.T, n *testvol.Node, ino format.Ino, want []byte) {
	t.Helper()
	got := make([]byte, mib)
	for at := 0; at < len(want); at += mib {
		count, _, err := n.Read(t.Context(), ino, got, uint64(at), filedata.ReadOptions{})
		if err != nil || !bytes.Equal(got[:count], want[at:min(at+mib, len(want))]) {
			t.Fatalf("inode %d has other bytes in the MiB at %d; error %v", ino, at, err)
		}
	}
}

func TestLateWritesChangeNothingThatAnyoneHasSeen(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(4)) {
		leads, losses := seed%2 == 0, 1+int(seed/2%2)
		t.Run(fmt.Sprintf("seed %d, leader %v, %d lost", seed, leads, losses), func(t *testing.T) {
			t.Parallel() // Each loss waits out a lease.
			c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
			h := &lateHistory{t: t, rng: rand.New(rand.NewPCG(seed, 0))}
			var survivor *tiered
			if !leads {
				survivor = joinTiered(t, c, 8*mib)
				c.Options.Memory = nil
			}
			for range losses {
				victim := c.JoinLate()
				if h.files == nil {
					h.makeFiles(victim.Node)
				}
				h.lose(victim)
			}
			if leads {
				survivor = joinTiered(t, c, 8*mib)
				c.Options.Memory = nil
			}
			n := survivor.Node

			for i, f := range h.files {
				for range 1 + i%3 {
					h.use(n, f)
				}
			}
			const deleted = 8
			for i := range deleted {
				must(t, n.Unlink(ctx, format.RootIno, fmt.Sprint(i)))
			}
			expectFillerIntact := fillUp(t, n)
			var late int
			for _, victim := range h.lost {
				late += victim.Deliver()
			}
			t.Logf("%d blocks arrived late", late)
			if late == 0 {
				t.Fatal("no write arrived late")
			}
			expectFillerIntact()
			must(t, n.Unlink(ctx, format.RootIno, "filler"))
			must(t, n.Node.Commits.Sync(ctx))
			other := c.Join() // It has nothing in memory.
			for _, f := range h.files[deleted:] {
				h.read(other, f, 0, false)
				h.read(n, f, 0, false)
			}
			finish(t, c)
		})
	}
}

// loseOverwriter loses a leader that was overwriting some MiB of a file. It returns the synced contents.
func loseOverwriter(t *testing.T, victim *testvol.LateNode, size int, overwritten ...int) (format.Ino, []byte) {
	t.Helper()
	ino, synced := create(t, victim.Node, "large"), noise(rand.New(rand.NewPCG(1, 1)), size)
	for at := 0; at < size; at += mib {
		must(t, change{data: synced[at : at+mib], at: at}.on(t.Context(), victim.Node, ino))
	}
	for _, i := range overwritten {
		must(t, change{data: synced[i*mib:][:mib], at: i * mib}.on(t.Context(), victim.Node, ino))
	}
	victim.LoseDuring(func() {
		for _, i := range overwritten {
			_ = change{data: make([]byte, mib), at: i * mib}.on(t.Context(), victim.Node, ino) // It fails if the node is lost first.
		}
	})
	return ino, synced
}

func TestExposedFileLargerThanTheFreeSpace(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.New(t, tieredMetaMiB, 32), t.Context()
	victim := c.JoinLate()
	ino, synced := loseOverwriter(t, victim, 24*mib, 0, 23)
	n := joinTiered(t, c, 32*mib)

	// A write needs room only for itself.
	mine := change{data: bytes.Repeat([]byte("mine"), block), at: block}
	must(t, mine.on(ctx, n.Node, ino))
	copy(synced[mine.at:], mine.data)
	expectFillerIntact := fillUp(t, n.Node)

	last := synced[23*mib:]
	wantErr(t, "an overwrite with no room", change{data: []byte("x"), at: 23 * mib}.on(ctx, n.Node, ino), syscall.ENOSPC)
	wantErr(t, "a copy with no room", tryReadForCopy(t, n.Node, ino, make([]byte, mib), 23*mib), syscall.ENOSPC)
	a, err := n.Stat(ctx, ino)
	must(t, err)
	forCp := []filedata.ReadRequest{{Ino: ino, Version: a.DataVersion, Run: format.Run{Offset: 23 * mib, Length: mib}, ForUser: true}}
	must(t, filedata.ReadBatch(ctx, n.Inodes, make([]byte, mib), forCp))
	if forCp[0].Err != nil || !bytes.Equal(forCp[0].Data, last) {
		t.Errorf("cp with no room does not get the synced bytes; error %v", forCp[0].Err)
	}
	wantErr(t, "a load with no room", n.Tiering().LoadMemory(ctx, ino), syscall.ENOSPC)
	for range 3 { // Often enough for the memory tier to want it.
		expectContents(t, n.Node, ino, synced)
	}
	if victim.Deliver() == 0 {
		t.Fatal("no write arrived late")
	}
	expectFillerIntact()

	// Blocks that could not be moved have the late bytes, and no node remembers others.
	must(t, n.Node.Node.Leader.Fence(ctx, victim.Node.Node.ID()))
	c.Options.Memory = nil
	other := c.Join()
	readForCopy(t, other, ino, synced[:mib], 0)
	readForCopy(t, other, ino, last, 23*mib)
	if !bytes.Equal(synced[mine.at:][:len(mine.data)], mine.data) {
		t.Error("a late write has replaced synced bytes")
	}
	expectContents(t, n.Node, ino, synced)
	must(t, change{data: []byte("x"), at: 23 * mib}.on(ctx, n.Node, ino))
	finish(t, c)
}

func TestALossCostsOnlyWhatTheNodeCouldBeOverwriting(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
	victim := c.JoinLate()
	old, data := create(t, victim.Node, "old"), bytes.Repeat([]byte("old!"), mib/4)
	for range 2 {
		must(t, change{data: data}.on(ctx, victim.Node, old))
	}
	for range 3 {
		must(t, victim.Node.Node.NextGeneration(ctx))
	}
	appended := create(t, victim.Node, "appended")
	must(t, change{data: data[:mib-1]}.on(ctx, victim.Node, appended))
	large, synced := loseOverwriter(t, victim, 24*mib, 20)

	n := joinTiered(t, c, 32*mib).Node
	expectContents(t, n, old, data)
	free := freeData(t, n)
	expectGain := func(what string, want int64) {
		t.Helper()
		now := freeData(t, n)
		if gain := int64(now - free); gain != want {
			t.Errorf("%s changed the free space by %d blocks, want %d", what, gain, want)
		}
		free = now
	}
	expectContents(t, n, appended, data[:mib-1])
	expectContents(t, n, large, synced[:20*mib])
	expectGain("reading what was not being overwritten", 0)
	must(t, n.Tiering().LoadMemory(ctx, large))
	expectContents(t, n, large, synced)
	expectGain("reading the rest", -4*mib/block)
	must(t, n.Unlink(ctx, format.RootIno, "old"))
	expectGain("deleting a file that was overwritten long ago", mib/block)
	must(t, n.Unlink(ctx, format.RootIno, "appended"))
	expectGain("deleting a file with an exposed tail", mib/block-1)
	must(t, n.Unlink(ctx, format.RootIno, "large"))
	expectGain("deleting a file that has been moved", 24*mib/block)
	must(t, n.Node.Leader.Fence(ctx, victim.Node.Node.ID()))
	testvol.Await(t, "all the space", func() bool { return freeData(t, n) == 64*mib/block })
	finish(t, c)
}

func TestIntentsCostAHealthyNodeFewCommits(t *testing.T) {
	c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
	n, rng := c.Join(), rand.New(rand.NewPCG(1, 1))
	const files, writes = 200, 1000
	var small []format.Ino
	for i := range files {
		small = append(small, create(t, n, fmt.Sprint(i)))
		must(t, change{data: noise(rng, 3*block+1)}.on(ctx, n, small[i]))
	}
	large := create(t, n, "large")
	must(t, change{allocation: &fs.Allocation{Length: 40 * mib}}.on(ctx, n, large))
	for range 3 {
		must(t, n.Node.NextGeneration(ctx))
	}
	before := commits(n)
	for _, ino := range small {
		must(t, errors.Join(change{data: []byte("end"), at: 3*block + 1}.on(ctx, n, ino), change{data: []byte("start")}.on(ctx, n, ino)))
	}
	for range writes {
		must(t, change{data: []byte("random"), at: rng.IntN(40 * mib)}.on(ctx, n, large))
	}
	// The bound leaves room for the commit of each second.
	if took := commits(n) - before; took > 50 {
		t.Errorf("%d writes in place took %d commits", 2*files+writes, took)
	}
	finish(t, c)
}

// newFileWrites are the common ways in which a program writes in place to a file that it has just made.
var newFileWrites = map[string][]change{
	"a header written last": {{data: make([]byte, 20*block)}, {data: []byte("header")}},
	"preallocated":          {{allocation: &fs.Allocation{Length: 20 * block}}, {data: make([]byte, 20*block)}},
	"sized first":           {{at: 20 * block}, {data: make([]byte, 100)}, {data: make([]byte, 100), at: 100}},
}

func TestNewFilesNeedNoCommitForTheirIntents(t *testing.T) {
	c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
	n := c.Join()
	const files = 100
	for name, changes := range newFileWrites {
		before := commits(n)
		for i := range files {
			ino := create(t, n, fmt.Sprint(name, i))
			for _, change := range changes {
				must(t, change.on(ctx, n, ino))
			}
		}
		// The bound leaves room for the commit of each second.
		if took := commits(n) - before; took > files/3 {
			t.Errorf("%s: %d files took %d commits", name, files, took)
		}
	}
	finish(t, c)
}

// Whether the file's first commit comes before its intent or with it, a late write changes nothing.
func TestLateWriteToANewFile(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.New(t, tieredMetaMiB, 64), t.Context()
	victim := c.JoinLate()
	whole := change{data: bytes.Repeat([]byte("old!"), 5*block)}
	committed := create(t, victim.Node, "committed")
	must(t, whole.on(ctx, victim.Node, committed))
	must(t, victim.Node.Node.Commits.Sync(ctx))
	uncommitted := create(t, victim.Node, "uncommitted")
	must(t, whole.on(ctx, victim.Node, uncommitted))
	must(t, whole.on(ctx, victim.Node, uncommitted))
	must(t, victim.Node.Node.Commits.Sync(ctx))
	victim.LoseDuring(func() {
		// Either fails if the node is lost first.
		_ = whole.on(ctx, victim.Node, uncommitted)
		_ = whole.on(ctx, victim.Node, committed)
	})

	n := c.Join()
	synced := change{data: bytes.Repeat([]byte("new!"), 5*block)}
	must(t, errors.Join(synced.on(ctx, n, uncommitted), synced.on(ctx, n, committed), n.Node.Commits.Sync(ctx)))
	if victim.Deliver() == 0 {
		t.Fatal("no write arrived late")
	}
	other := c.Join()
	expectContents(t, other, uncommitted, synced.data)
	expectContents(t, other, committed, synced.data)
	finish(t, c)
}
