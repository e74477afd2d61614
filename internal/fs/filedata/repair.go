package filedata

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A repair examines some blocks of a file under its write lock, and marks those that are bad. It then
// lets go of the lock, reads the same range from a copy, and examines the blocks again. A block of
// the copy takes the place of a bad one if it has the stored checksum. So any version's copy will do
// for the blocks that have not changed since, and a write that comes in between does no harm.
//
// Users see no change: the file keeps its version, its times and its place in the indexes.

// RepairBlocks is the most blocks that one call of Repair takes.
const RepairBlocks = inode.MaxIO / blockdev.BlockSize

// maxVersionsTried bounds the requests that a failing read makes of the repos.
const maxVersionsTried = 16

// ErrDamaged is in the error of a call that needs a bad block which could not be healed. It wraps EIO.
var ErrDamaged = fmt.Errorf("the file's data on the device is damaged: %w", syscall.EIO)

// Findings count the blocks of a file that needed attention.
type Findings struct {
	// Healed were bad and have been replaced from a copy. Bad still are.
	Healed, Bad uint64
	// Checksummed had no checksum and have been given one. Unchecked still have none.
	Checksummed, Unchecked uint64
	// FirstBad is the offset of the first that is Bad.
	FirstBad uint64
	// CopyErr is why a copy that might have helped could not be read.
	CopyErr error
}

// Add takes in the findings of later blocks.
func (f *Findings) Add(later Findings) {
	if f.Bad == 0 {
		f.FirstBad = later.FirstBad
	}
	f.Healed += later.Healed
	f.Bad += later.Bad
	f.Checksummed += later.Checksummed
	f.Unchecked += later.Unchecked
	f.CopyErr = cmp.Or(f.CopyErr, later.CopyErr)
}

// Err returns nil unless some blocks are still bad. It wraps ErrDamaged.
func (f *Findings) Err() error {
	switch {
	case f.Bad == 0:
		return nil
	case f.CopyErr != nil:
		// The copy's errno must not reach a reader as its own.
		return fmt.Errorf("%w; the first bad block is at byte %d, and its copy could not be read: %s", ErrDamaged, f.FirstBad, f.CopyErr.Error())
	}
	return fmt.Errorf("%w; the first bad block is at byte %d, and no copy has its contents", ErrDamaged, f.FirstBad)
}

// needRepair needs some blocks examined and healed.
type needRepair struct {
	ino        format.Ino
	start, end uint64
}

func (needRepair) Error() string { return "a block of the file is bad" }

// Await fails unless all the blocks can then be read.
func (n needRepair) Await(ctx context.Context, s *inode.Store, kind node.Kind) error {
	r := repair{store: s, ino: n.ino, kind: node.Removing} // a full volume must stay readable
	if kind == node.WritingBack {
		r.kind = kind
	}
	found, err := r.run(ctx, n.start, n.end)
	if err != nil {
		return err
	}
	if err := found.Err(); err != nil {
		return fmt.Errorf("inode %d: %w", n.ino, err)
	}
	return nil
}

// needRepairFor turns the error of a bad block into a need, for all the blocks of the mapping. It returns any other as it is.
func (m *mapping) needRepairFor(err error) error { return m.needRepairOf(err, m.start, m.end) }

// needRepairOfBlock is needRepairFor for a caller that needs only the block that has failed.
func (m *mapping) needRepairOfBlock(err error) error {
	if bad, ok := errors.AsType[*datapath.BadBlockError](err); ok {
		return m.needRepairOf(err, bad.Block, bad.Block+1)
	}
	return err
}

func (m *mapping) needRepairOf(err error, start, end uint64) error {
	bad, ok := errors.AsType[*datapath.BadBlockError](err)
	if !ok || !hasChecksums(m.op.Store) {
		return err
	}
	recorded := m.has(func(e format.Extent) bool {
		return e.Condition == format.Bad && e.Start <= bad.Block && bad.Block < e.End()
	})
	if recorded && m.file.ArchivedVersion == 0 && m.file.OutsideVersion == 0 {
		// A repair could do nothing, and would take the file from its other readers.
		return fmt.Errorf("inode %d: %w", m.file.Ino, (&Findings{Bad: 1, FirstBad: bad.Block * blockdev.BlockSize}).Err())
	}
	return needRepair{m.file.Ino, start, end}
}

// healBeforeChange verifies the blocks in which a change of the bytes between two offsets keeps some old ones, if
// the file has a copy. The change would find them bad only once it had raised the version, and so outdated that copy.
func healBeforeChange(o inode.Op, in *inode.Inode, from, to uint64) error {
	if !hasChecksums(o.Store) || !in.InRepos() && !in.ReliesOnOutside() {
		return nil
	}
	for _, edge := range [...]uint64{from, to} {
		if edge%blockdev.BlockSize == 0 || edge >= in.Size {
			continue
		}
		m, err := readMapping(o, in, edge/blockdev.BlockSize, inode.BlocksTo(edge))
		if err == nil && m.has(isWritten) {
			err = m.needRepairFor(o.Data.ReadExact(blockdev.Buffer(1), dataFile(in), m.extents()[0]))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Repair examines up to RepairBlocks of a file, from one block up to another, on a volume with checksums. It heals the
// bad ones that it can and marks the rest, and gives checksums to those that have none. The caller holds no lock.
func Repair(ctx context.Context, s *inode.Store, ino format.Ino, start, end uint64) (Findings, error) {
	r := repair{store: s, ino: ino, kind: node.Removing}
	return r.run(ctx, start, end)
}

// A repair is one call of Repair.
type repair struct {
	store *inode.Store
	ino   format.Ino
	kind  node.Kind

	found Findings
	// wanted is the bytes from the first to the last block that a copy could help with.
	wanted format.Run
	// sources is the copies that the file had when it was last examined, best first.
	sources []source
}

// A source is the copies of one version of a file.
type source struct {
	version format.DataVersion
	// outside is set for the copy of an outside agent, which gives nothing past the size.
	outside bool
	size    uint64
}

// A fetched is some whole blocks from a source. It has no data if the source has lost them.
type fetched struct {
	source
	start uint64
	data  []byte
}

func (r *repair) run(ctx context.Context, start, end uint64) (Findings, error) {
	// A read that is not aligned touches one block more than can be fetched at once.
	if end-start > RepairBlocks {
		rest := *r
		found, err := r.run(ctx, start, start+RepairBlocks)
		if err != nil {
			return found, err
		}
		later, err := rest.run(ctx, start+RepairBlocks, end)
		found.Add(later)
		return found, err
	}
	if err := r.examine(ctx, start, end, nil); err != nil {
		return r.found, err
	}
	// Giving up a lock waits for write-back, which therefore must not wait for an agent.
	if r.kind == node.WritingBack {
		return r.found, nil
	}
	for _, from := range r.sources {
		if r.wanted.Length == 0 {
			break
		}
		copied, err := r.fetch(ctx, from)
		if ctx.Err() != nil {
			return r.found, context.Cause(ctx)
		}
		if err != nil {
			r.found.CopyErr = cmp.Or(r.found.CopyErr, err)
		} else if err := r.examine(ctx, start, end, copied); err != nil {
			return r.found, err
		}
		if r.found.Bad == 0 {
			break // older versions say nothing about blocks that have no checksum
		}
	}
	return r.found, nil
}

func (r *repair) fetch(ctx context.Context, from source) (*fetched, error) {
	run, read := r.wanted, r.store.Agent.ReadCopy
	if from.outside {
		run.Length, read = min(run.Length, from.size-min(from.size, run.Offset)), r.store.Agent.ReadOutsideCopy
	}
	data, err := read(ctx, format.Label{Ino: r.ino, Version: from.version}, run)
	if len(data) > 0 {
		data = append(data, make([]byte, r.wanted.Length-uint64(len(data)))...)
	}
	return &fetched{source: from, start: run.Offset / blockdev.BlockSize, data: data}, err
}

// examine is one operation of the repair, with what a copy has given, if any.
func (r *repair) examine(ctx context.Context, start, end uint64, copied *fetched) error {
	var x examination
	try := func(inPlace bool) error {
		return r.store.Do(ctx, r.kind, func(o inode.Op) error {
			in, err := o.LoadFile(r.ino, lock.Write)
			if err == nil {
				err = FinishPending(o, in)
			}
			if err != nil {
				return err
			}
			x = examination{op: o, file: in, copied: copied, inPlace: inPlace}
			if err := x.run(start, min(end, inode.BlocksTo(in.Size))); err != nil || x.wanted.Length == 0 || copied != nil {
				return err
			}
			r.sources, err = sourcesOf(o, in)
			return err
		})
	}
	err := try(false)
	if errors.Is(err, errNoRoomToHeal) {
		err = try(true)
	}
	if err == nil {
		r.takeIn(&x)
	}
	return err
}

// takeIn counts and logs the outcome of an examination.
func (r *repair) takeIn(x *examination) {
	r.wanted = x.wanted
	r.found.Healed += x.found.Healed
	r.found.Checksummed += x.found.Checksummed
	r.found.Bad, r.found.FirstBad, r.found.Unchecked = x.found.Bad, x.found.FirstBad, x.found.Unchecked

	counters, ino := r.store.Node.Counters(), slog.Uint64("inode", uint64(r.ino))
	counters.BadBlocks.Add(x.newlyBad)
	counters.HealedBlocks.Add(x.found.Healed)
	if x.newlyBad > 0 {
		r.store.Log.Error("found bad blocks of file data on the device", ino, slog.Uint64("blocks", x.newlyBad), slog.Uint64("device_block", uint64(x.firstNewlyBad)))
	}
	if x.found.Healed > 0 {
		r.store.Log.Warn("healed bad blocks from a copy", ino, slog.Uint64("blocks", x.found.Healed))
	}
}

// sourcesOf returns the versions of a file that have copies, newest first, and then an outside agent's.
func sourcesOf(o inode.Op, in *inode.Inode) (sources []source, err error) {
	first := in.Ino.Key(format.TypeCopy, 0, 0)
	for from, more := first, true; more && err == nil; {
		more = false
		err = o.Scan(from, first.EndOfType(), func(k format.Key, _ []byte) (bool, error) {
			sources = append(sources, source{version: format.DataVersion(k.A)})
			from, more = in.Ino.Key(format.TypeCopy, k.A+1, 0), k.A < math.MaxUint64
			return false, nil
		})
	}
	slices.Reverse(sources)
	sources = sources[:min(len(sources), maxVersionsTried)]
	if in.OutsideVersion == in.SourceVersion() {
		sources = append(sources, source{version: in.DataVersion, outside: true, size: in.Size})
	}
	return sources, err
}
