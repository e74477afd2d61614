package fs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/devscrub"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/upgrade"
	"github.com/scout-archive/scout/lock"
)

// A shelf is the copies of an outside agent.
type shelf struct{ files sync.Map }

func (*shelf) ReadCopy(context.Context, format.Label, format.Run) ([]byte, error) { return nil, nil }

func (s *shelf) ReadOutsideCopy(_ context.Context, file format.Label, run format.Run) ([]byte, error) {
	data, ok := s.files.Load(file)
	if !ok {
		return nil, node.ErrNoAgent
	}
	return slices.Clone(data.([]byte)[run.Offset:run.End()]), nil
}

// A specimen is a file, and the blocks of it that a test has damaged.
type specimen struct {
	*entry
	kind   string
	copied bool
	bad    map[int]bool
}

// A lab is a volume whose data a test damages.
type lab struct {
	t     *testing.T
	rng   *rand.Rand
	c     *testvol.Cluster
	shelf *shelf
	files []*specimen
}

func newLab(t *testing.T, seed, dataMiB uint64, without format.Features) *lab {
	disk := faulty.NewDisk((1 + tieredMetaMiB + dataMiB) * mib / block)
	_, err := volume.Format(disk.Attach(), volume.Layout{MetaBlocks: tieredMetaMiB * mib / block, Without: without})
	must(t, err)
	l := &lab{t: t, rng: rand.New(rand.NewPCG(seed, 16)), shelf: new(shelf)}
	l.use(disk)
	return l
}

func (l *lab) use(disk *faulty.Disk) {
	l.c = testvol.On(l.t, disk)
	l.c.Copies, l.c.Options.Log = l.shelf, slog.New(slog.DiscardHandler)
}

// cutPower loses some of the writes that are on their way, and ends the nodes.
func (l *lab) cutPower(nodes ...*testvol.Node) {
	for _, n := range nodes {
		must(l.t, n.Node.Data.WriteBack.Wait())
	}
	after := l.c.Disk.Crash(l.rng.Uint64())
	for _, n := range nodes {
		n.Crash()
	}
	l.use(after)
}

func (l *lab) add(n *testvol.Node, kind string, changes ...change) *specimen {
	l.t.Helper()
	f := &specimen{entry: newEntry(create(l.t, n, fmt.Sprint(kind, len(l.files))), format.Regular), kind: kind, bad: map[int]bool{}}
	l.files = append(l.files, f)
	l.change(n, f, changes...)
	return f
}

func (l *lab) change(n *testvol.Node, f *specimen, changes ...change) {
	l.t.Helper()
	for _, c := range changes {
		must(l.t, c.on(l.t.Context(), n, f.ino))
		c.model(f.entry, c.data)
	}
}

func (l *lab) put(size, at int) change { return change{data: noise(l.rng, size), at: at} }

// stage releases a file and brings it back. Its copy is kept on the shelf, or lost.
func (l *lab) stage(n *testvol.Node, f *specimen, keep bool) {
	ctx := l.t.Context()
	a, err := n.Stat(ctx, f.ino)
	must(l.t, err)
	must(l.t, n.Catalog.Residency.ReleaseOutside(ctx, f.ino, a.DataVersion))
	split := len(f.data) / block / 2 * block
	must(l.t, n.Catalog.Residency.Stage(ctx, f.ino, a.DataVersion, f.data[split:], uint64(split)))
	must(l.t, n.Catalog.Residency.Stage(ctx, f.ino, a.DataVersion, f.data[:split], 0))
	if keep {
		l.keepCopy(n, f)
	}
}

// keepCopy puts a file on the shelf and notes that in its inode, as a release would, but leaves its blocks as they are.
func (l *lab) keepCopy(n *testvol.Node, f *specimen) {
	f.copied = true
	must(l.t, n.Inodes.Do(l.t.Context(), node.Adding, func(o inode.Op) error {
		in, err := o.LoadFile(f.ino, lock.Write)
		if err != nil {
			return err
		}
		o.MarkVersionSeen(f.ino)
		in.OutsideVersion = in.DataVersion
		l.shelf.files.Store(in.Label(), slices.Clone(f.data))
		return o.SaveChanged(in, in.Ctime)
	}))
}

// placeOf returns the device block that holds a block of a file.
func (l *lab) placeOf(n *testvol.Node, f *specimen, index int) (at blockdev.BlockNo) {
	l.t.Helper()
	must(l.t, n.Node.Leader.SyncAll(l.t.Context()))
	must(l.t, n.Node.ReadCommitted(l.t.Context(), func(snap node.Snapshot) error {
		first := f.ino.Key(format.TypeExtent, uint64(index), 0)
		return snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
			e, err := format.ParseExtent(k, value)
			if e.State == format.Written && e.Start <= uint64(index) {
				at = e.At + blockdev.BlockNo(uint64(index)-e.Start)
			}
			return false, err
		})
	}))
	if at == 0 {
		l.t.Fatalf("block %d of the %s file is not written", index, f.kind)
	}
	return at
}

// flip changes one bit of a byte of a file, on the device.
func (l *lab) flip(n *testvol.Node, f *specimen, offset int) {
	l.t.Helper()
	dev, at, data := l.c.Disk.Attach(), l.placeOf(n, f, offset/block), blockdev.Buffer(1)
	must(l.t, dev.ReadAt(data, at))
	data[offset%block] ^= 1 << l.rng.IntN(8)
	must(l.t, errors.Join(dev.WriteAt(data, at), dev.Flush()))
	n.Node.Data.ReadAhead.Invalidate() // or the node could go on serving the right bytes
	f.bad[offset/block] = offset < len(f.data)
}

// unreadable reports whether some bytes of a file touch a bad block that nothing can heal.
func (f *specimen) unreadable(from, to int) bool {
	for index, bad := range f.bad {
		if bad && !f.copied && from < (index+1)*block && index*block < to {
			return true
		}
	}
	return false
}

// expect reads all of a file in steps, and requires EIO for just those that it cannot have.
func (l *lab) expect(f *specimen, step int, read func(p []byte, at int) error) {
	l.t.Helper()
	for at := 0; at < len(f.data); at += step {
		want := f.data[at:min(at+step, len(f.data))]
		got := make([]byte, len(want))
		err := read(got, at)
		if f.unreadable(at, at+len(want)) {
			wantErr(l.t, fmt.Sprintf("the bad block of the %s file near %d", f.kind, at), err, syscall.EIO)
		} else if err != nil || !bytes.Equal(got, want) {
			l.t.Fatalf("the %s file, with a copy %v and the bad blocks %v, has other bytes at %d; error %v", f.kind, f.copied, f.bad, at, err)
		}
	}
}

func (l *lab) expectReads(n *testvol.Node, f *specimen, step int, opts filedata.ReadOptions) {
	l.t.Helper()
	l.expect(f, step, func(p []byte, at int) error {
		_, _, err := n.Read(l.t.Context(), f.ino, p, uint64(at), opts)
		return err
	})
}

// expectDamaged requires the records to name just the files that cannot be read, with as many blocks.
func (l *lab) expectDamaged(n *testvol.Node) {
	l.t.Helper()
	got, want := map[format.Ino]uint64{}, map[format.Ino]uint64{}
	must(l.t, n.Files.Device.EachDamaged(l.t.Context(), func(f devscrub.DamagedFile) error {
		got[f.Ino] = f.BadBlocks
		return nil
	}))
	for _, f := range l.files {
		for index := range f.bad {
			if f.unreadable(index*block, (index+1)*block) {
				want[f.ino]++
			}
		}
	}
	if !maps.Equal(got, want) {
		l.t.Fatalf("the bad blocks by inode are recorded as %v, want %v", got, want)
	}
}

func voidIntents(t *testing.T, nodes ...*testvol.Node) {
	for _, n := range nodes {
		for range 3 {
			must(t, n.Node.NextGeneration(t.Context()))
		}
	}
}

// addEachKind makes a file in each of the ways in which data comes to the device. Every block of each is written.
func (l *lab) addEachKind(n *testvol.Node, sharing []*testvol.Node, copied bool) {
	t, first := l.t, len(l.files)
	l.add(n, "small", l.put(1+l.rng.IntN(block), 0))
	l.add(n, "large", l.put(mib-3*block, 0), l.put(7*block+1, mib-3*block))
	l.add(n, "appended", l.put(100, 0), l.put(block, 100), l.put(9, block+200))
	l.add(n, "truncated", l.put(20*block, 0), change{at: 18*block + 1 + l.rng.IntN(block-1)})
	l.add(n, "regrown", l.put(2*block, 0), change{at: block + 10}, change{at: block + 999})
	l.add(n, "overwritten", l.put(40*block, 0), l.put(30*block, 77), l.put(5, 39*block))
	l.add(n, "preallocated", change{allocation: &fs.Allocation{Length: 20 * block}}, l.put(20*block-9, 5))
	l.add(n, "punched", l.put(2*block, 0), change{allocation: &fs.Allocation{Offset: block - 9, Length: 99, Zero: true, NoBlocks: true, KeepSize: true}})
	l.stage(n, l.add(n, "staged", l.put(9*block+5, 0)), false)
	shared := l.add(n, "shared")
	const record = 2*block + 1000
	for i := range 6 {
		l.change(sharing[i%2], shared, l.put(record, i*record))
	}
	if sharedChanges(sharing...) == 0 {
		t.Fatal("no write was shared")
	}
	for _, f := range l.files[first:] {
		if copied {
			l.keepCopy(n, f)
		}
	}
}

func TestAFlippedBitIsHealedOrRefused(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(4)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			l, ctx := newLab(t, seed, 16, format.FeatureDataChecksums), t.Context()
			old := l.c.Join()
			l.add(old, "upgraded", l.put(140*block, 0), change{at: 139*block + 7})
			l.keepCopy(old, l.add(old, "upgraded", l.put(3*block+1, 0)))
			l.c.Stop()
			_, err := upgrade.Volume(ctx, l.c.Volume())
			must(t, err)

			writer, sharing := l.c.Join(), sharers(l.c, 2)
			must(t, writer.Files.Device.AddChecksums(ctx))
			l.addEachKind(writer, sharing, false)
			l.addEachKind(writer, sharing, true)
			voidIntents(t, writer, sharing[0], sharing[1])
			for _, f := range l.files {
				l.flip(writer, f, l.rng.IntN(len(f.data)))
				if last := len(f.data) - 1; !f.bad[last/block] && l.rng.IntN(2) == 0 {
					l.flip(writer, f, last)
				} else if !f.bad[last/block] && len(f.data)%block != 0 {
					l.flip(writer, f, len(f.data)) // past the size, which is no damage
				}
			}
			l.cutPower(writer, sharing[0], sharing[1])
			l.damageSegments()
			l.readEachWay(seed)
		})
	}
}

// damageSegments flips a bit in the first block of each segment, since those hold the checksums.
func (l *lab) damageSegments() {
	v := l.c.Volume()
	commit, err := v.LastCommit()
	must(l.t, err)
	state, err := volume.Load(btree.NewReader(v.Meta, v.ID, 64), commit)
	must(l.t, err)
	for seg := range state.Version().Segments() {
		l.c.Disk.Corrupt(seg.Extents[0].Start)
	}
}

// readEachWay lets another way be the first to meet the damage for each seed.
func (l *lab) readEachWay(seed uint64) {
	t, ctx := l.t, l.t.Context()
	n := joinTiered(t, l.c, 8*mib).Node
	ways := []func(*specimen){
		func(f *specimen) { l.expectReads(n, f, block, filedata.ReadOptions{}) },
		func(f *specimen) {
			l.expect(f, 64*block, func(p []byte, at int) error { return tryReadForCopy(t, n, f.ino, p, at) })
		},
		func(f *specimen) {
			if err := n.Tiering().LoadMemory(ctx, f.ino); errors.Is(err, syscall.EIO) != f.unreadable(0, len(f.data)) {
				t.Fatalf("loading the %s file gives %v", f.kind, err)
			}
		},
		func(f *specimen) { l.expectReads(n, f, mib-1, filedata.ReadOptions{Exclusive: true}) },
	}
	for i, f := range l.files {
		before, err := n.Stat(ctx, f.ino)
		must(t, err)
		for j := range ways {
			ways[(int(seed)+i+j)%len(ways)](f)
		}
		after, err := n.Stat(ctx, f.ino)
		must(t, err)
		if after.DataVersion != before.DataVersion || !after.Ctime.Equal(before.Ctime) || !after.Mtime.Equal(before.Mtime) {
			t.Errorf("reading the %s file has changed it from %+v to %+v", f.kind, before, after)
		}
	}
	l.expectDamaged(n)
	l.c.Stop()
	// The repair mends the segments, and must have nothing else to do.
	_, err := check.Run(ctx, l.c.Volume(), check.Options{AssumeIdle: true, Repair: true})
	must(t, err)
	testcheck.Volume(t, l.c.Volume())
}

func TestNoChangeMakesABadBlockPassForSound(t *testing.T) {
	t.Parallel()
	l, ctx := newLab(t, 0, 16, 0), t.Context()
	n := l.c.Join()
	const size, last = 3*block + 100, 3 * block
	punch := func(at, length uint64) change {
		return change{allocation: &fs.Allocation{Offset: at, Length: length, Zero: true, NoBlocks: true, KeepSize: true}}
	}
	const refused, stillBad, mended = "refused", "still bad", "mended"
	for _, c := range []struct {
		name    string
		flipped int
		change  change
		want    string
	}{
		{"partly overwritten", block, l.put(block+1, 0), refused},
		{"appended to", last, l.put(1, size), refused},
		{"partly punched", block, punch(block+5, 5), refused},
		{"truncated in the block", block, change{at: block + 5}, refused},
		{"grown", last, change{at: 9 * block}, stillBad},
		{"written past the end", last, l.put(1, 9*block), stillBad},
		{"moved with its neighbour", block, l.put(1, 0), stillBad},
		{"wholly overwritten", block, l.put(block, block), mended},
		{"overwritten to the size", last, l.put(100, last), mended},
		{"punched", block, punch(block, block), mended},
		{"truncated away", last, change{at: block + 5}, mended},
	} {
		for _, copied := range []bool{false, true} {
			f := l.add(n, c.name, l.put(size, 0))
			if copied && c.want != stillBad {
				l.keepCopy(n, f)
			} else {
				must(t, n.Node.Commits.Sync(ctx))
			}
			l.flip(n, f, c.flipped)
			if copied && c.want != refused {
				l.expectReads(n, f, block, filedata.ReadOptions{}) // so that the change meets a block that is marked or healed
			}
			if c.want == refused && !copied {
				wantErr(t, c.name, c.change.on(ctx, n, f.ino), syscall.EIO)
			} else {
				l.change(n, f, c.change)
			}
			if c.want == mended {
				clear(f.bad)
			}
			l.expectReads(n, f, block, filedata.ReadOptions{})
		}
	}
	l.expectDamaged(n)
	for i, f := range l.files {
		must(t, n.Unlink(ctx, format.RootIno, fmt.Sprint(f.kind, i)))
	}
	l.files = nil
	l.expectDamaged(n)
	finish(t, l.c)
}

func TestAMergeLeavesABadBlockBad(t *testing.T) {
	t.Parallel()
	l, ctx := newLab(t, 0, 16, 0), t.Context()
	n, sharer := l.c.Join(), sharers(l.c, 1)[0]
	early := l.add(n, "bad before the write", l.put(8*block, 0))
	l.flip(n, early, 2*block+500)
	wantErr(t, "the write", l.put(2*block+9, 0).on(ctx, sharer, early.ino), syscall.EIO)

	for kind, c := range map[string]change{"fragment": l.put(2*block+9, 5*block), "zeroed tail": l.put(2*block, 9*block)} {
		f := l.add(n, kind, l.put(8*block, 0), change{at: 7*block + 900})
		at, shared := l.placeOf(n, f, 7), sharedChanges(sharer)
		l.change(sharer, f, c)
		if sharedChanges(sharer) == shared {
			t.Fatal("the write was not shared")
		}
		// A commit may come by the clock and move the block. The damage then hits one that is free.
		data := blockdev.Buffer(1)
		must(t, l.c.Disk.Attach().WriteAt(data, at))
		must(t, sharer.Node.Commits.Sync(ctx))
		got := make([]byte, 900)
		if _, _, err := n.Read(ctx, f.ino, got, 7*block, filedata.ReadOptions{}); !errors.Is(err, syscall.EIO) && !bytes.Equal(got, f.data[7*block:][:900]) {
			t.Errorf("with a %s, the merge has made bad bytes readable; error %v", kind, err)
		}
	}
	l.expectReads(n, early, block, filedata.ReadOptions{})
	finish(t, l.c)
}

func TestHealingUsesOtherBlocksIfThereAreAny(t *testing.T) {
	t.Parallel()
	l := newLab(t, 0, 4, 0)
	n := l.c.Join()
	f := l.add(n, "copied", l.put(20*block, 0))
	l.keepCopy(n, f)
	for _, full := range []bool{false, true} {
		if full {
			fillUp(t, n)
		}
		l.flip(n, f, 5*block)
		before := l.placeOf(n, f, 5)
		l.expectReads(n, f, mib, filedata.ReadOptions{})
		if stayed := l.placeOf(n, f, 5) == before; stayed != full {
			t.Errorf("with a full device %v, the block has stayed where it was: %v", full, stayed)
		}
	}
	l.expectDamaged(n)
	finish(t, l.c)
}

func TestAnUnreadableSectorIsHealed(t *testing.T) {
	t.Parallel()
	l := newLab(t, 0, 4, 0)
	writer := l.c.Join()
	f := l.add(writer, "copied", l.put(20*block, 0))
	l.keepCopy(writer, f)
	sector := l.placeOf(writer, f, 5)
	n := l.c.JoinWatched(func(op testvol.Op) error {
		if op.Verb == testvol.Read && op.Blocks.Start <= sector && sector < op.Blocks.End() {
			return syscall.ENODATA
		}
		return nil
	})
	l.expectReads(n, f, mib, filedata.ReadOptions{})
	l.expectDamaged(n)
	finish(t, l.c)
}

// After a crash only the blocks under an intent in force go unverified, and only until they are settled.
func TestBlocksThatWereBeingOverwrittenGetNewChecksums(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(3)) {
		l, ctx := newLab(t, seed, 16, 0), t.Context()
		n := l.c.Join()
		f, known := l.add(n, "torn", l.put(40*block, 0), l.put(20*block, 20*block)), l.add(n, "known", l.put(40*block, 0), l.put(1, 0))
		open, _, err := n.Open(ctx, f.ino)
		must(t, err)
		l.flip(n, known, 9*block)
		l.expectReads(n, known, block, filedata.ReadOptions{})
		l.flip(n, f, 0) // below the intent
		l.change(n, f, l.put(20*block, 20*block))
		l.change(n, known, l.put(1, 0))
		l.cutPower(n)
		_ = open.Close(ctx) // its node has gone
		n = l.c.Join()

		switch seed % 3 {
		case 0: // a reader comes first
			must(t, tryReadForCopy(t, n, f.ino, f.data[20*block:], 20*block))
		case 1: // a writer, whose intent replaces the interrupted one
			l.change(n, f, l.put(block, block))
		default: // nobody; a lock only shows that the failure has been recorded
			_, err = n.Stat(ctx, f.ino)
			must(t, err)
		}
		must(t, n.Files.Device.Settle(ctx))
		state, err := n.Files.Device.State(ctx)
		if err != nil || state.UnsettledBlocks != 0 || len(n.Node.Root().GetFailed()) != 0 {
			t.Fatalf("seed %d: the state is %+v, with the failed members %v; error %v", seed, state, n.Node.Root().GetFailed(), err)
		}
		must(t, tryReadForCopy(t, n, f.ino, f.data[20*block:], 20*block))
		must(t, tryReadForCopy(t, n, known.ino, known.data[:block], 0))
		l.flip(n, f, 30*block)
		l.expectReads(n, f, block, filedata.ReadOptions{})
		l.expectReads(n, known, block, filedata.ReadOptions{})
		l.expectDamaged(n)
		finish(t, l.c)
	}
}

func TestAScrubGoesOnWhereItStoppedAndDisturbsNothing(t *testing.T) {
	t.Parallel()
	l, ctx := newLab(t, 0, 16, 0), t.Context()
	writer := l.c.Join()
	const small, blocks = 700, 700 + 2*mib/block // more items than one page has
	for range small {
		l.add(writer, "small", l.put(100, 0))
	}
	large := l.add(writer, "large", l.put(mib, 0), l.put(mib, mib))
	l.keepCopy(writer, large)
	for _, f := range []*specimen{l.files[0], l.files[small-1], large} {
		l.flip(writer, f, len(f.data)-1)
	}
	n := joinTiered(t, l.c, 8*mib)
	errStop := errors.New("stop")
	first, err := n.Files.Device.Scrub(ctx, devscrub.Options{Progress: func(uint64) error { return errStop }})
	wantErr(t, "the first scrub", err, errStop)
	second, err := n.Files.Device.Scrub(ctx, devscrub.Options{})
	if err != nil || !second.Resumed || second.Blocks != blocks || first.Bad != 1 || second.Bad != 1 || second.Healed != 1 {
		t.Fatalf("the scrubs give %+v and %+v; error %v", first, second, err)
	}
	l.expectDamaged(n.Node)

	before := n.reads.Load()
	for _, f := range []*specimen{l.files[0], l.files[small-1]} {
		l.change(writer, f, l.put(100, 0))
		clear(f.bad)
	}
	l.expectDamaged(n.Node)
	third, err := n.Files.Device.Scrub(ctx, devscrub.Options{})
	if reads := n.reads.Load() - before; err != nil || third.Resumed || third.Blocks != blocks || third.Bad != 0 || reads > 20 {
		t.Errorf("the third scrub gives %+v, in %d reads; error %v", third, reads, err)
	}
	if held := n.tier.Stats(); held.Size != 0 || held.Misses != 0 {
		t.Errorf("the memory tier has seen the scrubs: %+v", held)
	}
	finish(t, l.c)
}

// A file that was overwritten once, and has been appended to ever since, is verified across a crash.
func TestAppendsKeepNoOverwriteInForce(t *testing.T) {
	t.Parallel()
	l, ctx := newLab(t, 0, 16, 0), t.Context()
	n := l.c.Join()
	f := l.add(n, "log", l.put(20*block+1, 0), l.put(10, 0))
	for range 3 {
		must(t, n.Node.NextGeneration(ctx))
		l.change(n, f, l.put(10, len(f.data)))
	}
	l.flip(n, f, 5*block)
	must(t, l.put(10, len(f.data)).on(ctx, n, f.ino)) // this one may be lost, or torn
	l.cutPower(n)
	l.expectReads(l.c.Join(), f, block, filedata.ReadOptions{})
	finish(t, l.c)
}
