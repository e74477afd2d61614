package check_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

func (f *fixture) block(at blockdev.BlockNo) []byte {
	block := blockdev.Buffer(1)
	ok(f, f.disk.Attach().ReadAt(block, at))
	return block
}

func (f *fixture) overwrite(at blockdev.BlockNo, block []byte) {
	dev := f.disk.Attach()
	ok(f, dev.WriteAt(block, at))
	ok(f, dev.Flush())
}

// currentCommit returns the first copy of the current commit block, and that of its leader's claim.
func (f *fixture) currentCommit() (commit, claim blockdev.BlockNo) {
	all := must(f.volume().ReadCommits())
	last := must(all.Last())
	for slot := range blockdev.BlockNo(format.Slots) {
		if place := slices.Index(all[slot][:], last); place >= 0 {
			commit, claim = format.CommitBlocks+2*slot+blockdev.BlockNo(place), format.ClaimBlocks+slot
		}
	}
	return commit, claim
}

func (f *fixture) largestSegment() lsm.Segment {
	return slices.MaxFunc(f.state().Segments(), func(a, b lsm.Segment) int { return int(a.Size) - int(b.Size) })
}

// makeStale puts an intact, older block in the place of one.
func (f *fixture) makeStale(at blockdev.BlockNo) {
	block := f.block(at)
	h, _, err := blockdev.Inspect(block)
	ok(f, err)
	switch payload := blockdev.Payload(block); h.Kind {
	case format.KindSuper:
		h.Volume[0]++ // from before mkfs
	case format.KindClaim:
		clear(payload)
	case format.KindCommit:
		c := must(format.ParseCommit(payload))
		c.Number--
		copy(payload, c.Encode())
	default:
		payload[20]++
	}
	h.Version--
	blockdev.Seal(block, h)
	f.overwrite(at, block)
}

// wantNoWrongBytes returns how many files cannot be read.
func (f *fixture) wantNoWrongBytes() (failed int) {
	c := testvol.On(f.T, f.disk.Crash(0))
	c.Options.Log = slog.New(slog.DiscardHandler)
	n := c.Join()
	defer n.Crash()
	for path, want := range f.files {
		if got, err := read(f, n, path); err != nil {
			failed++
		} else if !bytes.Equal(got, want) {
			f.Errorf("%s has wrong bytes", path)
		}
	}
	return failed
}

func TestOneBadBlockCostsNothing(t *testing.T) {
	base := newFixture(t, 10)
	commit, claim := base.currentCommit()
	tree, seg := base.state().Commit.Root, base.largestSegment().Extents[0]
	const second = format.CopyDistance
	damages := map[string]func(*fixture, blockdev.BlockNo){
		"corrupt": func(f *fixture, at blockdev.BlockNo) { f.disk.Corrupt(at) },
		"misplaced": func(f *fixture, at blockdev.BlockNo) {
			f.overwrite(at, f.block(format.ClaimBlocks+second+(claim+1)%format.Slots))
		},
		"stale": (*fixture).makeStale,
	}
	for kind, blocks := range map[string][]blockdev.BlockNo{
		"super": {0, second}, "claim": {claim, claim + second}, "commit": {commit, commit + second},
		"tree": {tree.At, tree.Copy}, "segment": {seg.Start, seg.End() - 1},
	} {
		for i, at := range blocks {
			for name, damage := range damages {
				t.Run(fmt.Sprint(kind, " ", i, " ", name), func(t *testing.T) {
					f := base.clone(t)
					damage(f, at)
					sum, report := f.run(false)
					// A power cut can leave a claim's copies at different versions, whatever came before.
					isNote := kind == "claim" && name == "stale"
					if sum.Problems+sum.Notes != 1 || isNote != (sum.Notes == 1) || !strings.Contains(report, fmt.Sprintf("block %d: %s", at, kind)) {
						t.Fatalf("%+v\n%s", sum, report)
					}
					if failed := f.wantNoWrongBytes(); failed > 0 {
						t.Errorf("%d files cannot be read", failed)
					}
					f.wantRepaired()
				})
			}
		}
	}
}

// A commit's edits of the tree may fill most of its block.
func TestATornCopyOfALongCommitIsANote(t *testing.T) {
	f := newFixture(t, 0)
	current, _ := f.currentCommit()
	at := format.CommitBlocks + ((current - format.CommitBlocks) ^ 1) // the slot's other place
	torn := f.block(at)
	old := format.Commit{Edits: format.TreeEdits(strings.Repeat("e", format.MaxTreeEdits))}
	const sector = 512
	copy(blockdev.Payload(torn)[2*sector:], old.Encode()[2*sector:])
	f.overwrite(at, torn)
	if sum, report := f.run(false); sum.Problems != 0 || sum.Notes != 1 {
		t.Fatalf("%+v\n%s", sum, report)
	}
}

// Releasing a claim that names no space changes one byte, and the checksum in another sector.
func TestATornReleaseOfAClaimIsANote(t *testing.T) {
	f := newFixture(t, 0)
	_, at := f.currentCommit()
	at += format.CopyDistance
	torn := f.block(at)
	held := must(format.ParseClaim(blockdev.Payload(torn)))
	held.Released = false
	copy(blockdev.Payload(torn), held.Encode())
	f.overwrite(at, torn)
	if sum, report := f.run(false); sum.Problems != 0 || sum.Notes != 1 {
		t.Fatalf("%+v\n%s", sum, report)
	}
	f.wantRepaired()
}

func TestBothCopiesOfAHeaderBlock(t *testing.T) {
	base := newFixture(t, 0)
	commit, claim := base.currentCommit()
	for _, at := range []blockdev.BlockNo{commit, claim, format.ClaimBlocks + claim%format.Slots} {
		f := base.clone(t)
		f.disk.Corrupt(at)
		f.disk.Corrupt(at + format.CopyDistance)
		f.wantRepaired(fmt.Sprint("block ", at), fmt.Sprint("block ", at+format.CopyDistance))
		f.use(func(n *testvol.Node) { f.wantFiles(n, nil) })
	}
}

// noWrites fails the test if the device is written.
type noWrites struct {
	blockdev.Device
	t *testing.T
}

func (d noWrites) WriteAt(_ []byte, at blockdev.BlockNo) error {
	d.t.Errorf("block %d was written", at)
	return syscall.EROFS
}

func (f *fixture) runReadOnly(repair bool) (check.Summary, error) {
	return check.Run(f.Context(), must(volume.OnDevice(noWrites{f.disk.Attach(), f.T})), check.Options{Repair: repair})
}

func TestLostTreeNodeIsBeyondRepair(t *testing.T) {
	f := newFixture(t, 0)
	if sum, err := f.runReadOnly(true); err != nil || sum.Problems > 0 {
		t.Fatalf("%+v, error %v", sum, err)
	}
	tree := f.state().Commit.Root
	f.disk.Corrupt(tree.At)
	f.disk.Corrupt(tree.Copy)
	if sum, err := f.runReadOnly(true); err == nil || sum.Problems != 1 || sum.Repaired != 0 || !strings.Contains(err.Error(), fmt.Sprint("block ", tree.At)) {
		t.Errorf("%+v, error %v", sum, err)
	}
}

// ruin damages a block of a segment, and all its parity.
func (f *fixture) ruin(seg lsm.Segment, i uint64) {
	e := seg.Extents[0]
	f.disk.Corrupt(e.Start + blockdev.BlockNo(i))
	for at := e.Start + blockdev.BlockNo((seg.Size-1)/blockdev.PayloadSize+1); at < e.End(); at++ {
		f.disk.Corrupt(at)
	}
}

// After a repair, whatever is still under a file's name is that file.
func TestLostSegmentBlocks(t *testing.T) {
	base := newFixture(t, 150)
	seg, kept := base.largestSegment(), 0
	for i := range (seg.Size-1)/blockdev.PayloadSize + 1 {
		f := base.clone(t)
		f.ruin(seg, i)
		if _, err := f.runReadOnly(false); err != nil {
			t.Fatal(err)
		}
		if i%4 == 0 {
			f.wantNoWrongBytes()
		}
		f.wantRepaired(fmt.Sprint("block ", seg.Extents[0].Start+blockdev.BlockNo(i)), "[LOST]")
		f.use(func(n *testvol.Node) {
			for path, want := range f.files {
				if got, err := read(f, n, path); err == nil && bytes.Equal(got, want) {
					kept++
				} else if err != syscall.ENOENT { //nolint:errorlint // a wrapped one would be damage
					t.Fatalf("block %d: %s: read %d bytes, error %v", i, path, len(got), err)
				}
			}
		})
	}
	if kept < len(base.files) {
		t.Errorf("only %d files were kept", kept)
	}
}

// The lost segment deleted /one, and a later one gave its blocks to another file.
func TestOldExtentGetsNoOtherFilesBlocks(t *testing.T) {
	f := newFixture(t, 0)
	var lost lsm.Segment
	f.tamper(func(x *tamper) {
		e := x.extent("/one")
		x.drop(e.Key(x.inos["/one"]), x.key("/one", format.TypeInode))
		lost = x.flush()
		x.State.Free[format.Data].Add(x.extent("/a/two").Blocks())
		x.putExtent("/a/two", e)
	})
	f.ruin(lost, 0)
	f.wantRepaired("has lost its items from inode", "belongs to both")
	f.use(func(n *testvol.Node) {
		wantContents(f.found("/one", "-one.damaged"), make([]byte, 10000))(f, n)
		wantContents("/a/two", f.files["/one"])(f, n)
		if a := must(lookup(f, n, "/a/two")); a.UID != 7 {
			t.Errorf("the rightful owner was sealed: %+v", a)
		}
	})
}

// The lost segment held all that was written to a sparse file.
func TestLostWritesAreNotSilentZeros(t *testing.T) {
	f := newFixture(t, 0)
	var lost lsm.Segment
	f.tamper(func(x *tamper) {
		in, e := x.inode("/one"), x.extent("/one")
		x.change("/one", func(in *format.Inode) { in.OnlineBlocks = 0 })
		x.drop(e.Key(x.inos["/one"]))
		x.flush()
		x.put(x.key("/one", format.TypeInode), in.Encode())
		x.putExtent("/one", e)
		lost = x.flush()
	})
	f.ruin(lost, 0)
	f.wantRepaired(`"/one"`, "last changes may have been lost")
	f.use(func(n *testvol.Node) { wantSealed("/one")(f, n) })
}

func TestRecordedDamageBecomesReadable(t *testing.T) {
	f := newFixture(t, 0)
	f.tamper(func(x *tamper) {
		x.change("/one", func(*format.Inode) {})
		bad := x.flush()
		f.ruin(bad, 0)
		x.DeleteSegment(bad)
		uncached := lsm.NewStore(f.disk.Attach(), f.volume().ID, lsm.Options{})
		defer uncached.Close()
		outputs := must(uncached.Compact(t.Context(), lsm.Job{Inputs: []lsm.Segment{bad}, Order: bad.Order}, nil, x)).Outputs
		x.PutSegment(outputs[0])
		x.State.Free[format.Meta].AddAll(bad.Extents)
	})
	if failed := f.wantNoWrongBytes(); failed != 1 {
		t.Fatalf("%d files cannot be read", failed)
	}
	f.wantRepaired("damaged range", `"/one"`, "last changes may have been lost")
	f.use(func(n *testvol.Node) {
		f.wantFiles(n, nil)
		wantSealed("/one")(f, n)
	})
}

func TestRepairConvergesOnRandomDamage(t *testing.T) {
	base := newFixture(t, 5)
	base.archive()
	for seed := range uint64(40) {
		f, rng := base.clone(t), rand.New(rand.NewPCG(seed, 0))
		f.tamper(func(x *tamper) {
			var last []byte
			ok(t, x.store.Scan(x.Version(), nil, nil, func(key, value []byte) bool {
				switch k := must(format.ParseKey(key)); {
				case k == format.ItemConfig.Key():
				case rng.IntN(12) == 0:
					x.drop(k)
				case rng.IntN(12) == 0:
					x.put(k, last)
				}
				last = bytes.Clone(value)
				return true
			}))
		})
		f.wantRepaired()
	}
}

func TestRepairSurvivesPowerCuts(t *testing.T) {
	f := newFixture(t, 0)
	f.tamper(func(x *tamper) {
		name, entry, backref := x.keys("/one")
		x.drop(name, entry, backref)
		x.State.Free[format.Meta].AddAll(x.firstSegment().Extents)
	})
	f.disk.Corrupt(f.largestSegment().Extents[0].Start)
	f.disk.Corrupt(f.state().Commit.Root.At)
	cam := &camera{Device: f.disk.Attach(), disk: f.disk}
	must(check.Run(t.Context(), must(volume.OnDevice(cam)), check.Options{Repair: true}))
	outcomes := map[bool]int{}
	for _, image := range cam.images {
		cut := &fixture{t, image, f.inos, f.files}
		sum, _ := cut.run(true)
		outcomes[sum.Problems == 0]++
		cut.use(func(n *testvol.Node) { cut.wantFiles(n, map[string]string{"/one": f.found("/one", "")}) })
	}
	if len(outcomes) != 2 {
		t.Errorf("images by whether they were repaired: %v", outcomes)
	}
}
