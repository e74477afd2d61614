package filedata

import (
	"errors"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/volume/format"
)

// errNoRoomToHeal has an examination run again, and write the good bytes over the bad.
var errNoRoomToHeal = errors.New("no room for new blocks")

// An examination is one operation of a repair, on a write-locked file with nothing pending.
type examination struct {
	op      inode.Op
	file    *inode.Inode
	copied  *fetched // or nil
	inPlace bool

	cut   format.Truncation
	after pool.Hint

	found  Findings
	wanted format.Run // as in repair
	// newlyBad counts the bad blocks that were not marked, whether or not they have been healed.
	newlyBad      uint64
	firstNewlyBad blockdev.BlockNo
}

func (x *examination) run(start, end uint64) error {
	if start >= end {
		return nil
	}
	m, err := x.prepare(start, end)
	if err != nil {
		return err
	}
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	var examined []format.Extent
	for _, e := range m.runs() {
		if !isWritten(e) {
			examined = append(examined, e)
			continue
		}
		data := (*buf)[:e.Count*blockdev.BlockSize]
		passed := x.op.Data.ReadExact(data, dataFile(x.file), e) == nil
		for block := e.Start; block < e.End(); block++ {
			one, err := x.examineBlock(e.Clip(block, block+1), data[(block-e.Start)*blockdev.BlockSize:][:blockdev.BlockSize], passed)
			if err != nil {
				return err
			}
			examined = append(examined, one)
		}
	}
	m.replace(examined)
	if len(x.op.Writes()) > 0 {
		x.op.Save(x.file)
	}
	return nil
}

func (x *examination) prepare(start, end uint64) (m *mapping, err error) {
	x.cut, err = inode.ReadCut(x.op.Tx, x.file)
	if err != nil {
		return nil, err
	}
	m, err = readMapping(x.op, x.file, start, end)
	if err != nil || !x.inPlace {
		return m, err
	}
	// The bytes are those of the present version, but they need an intent all the same: they could arrive late, on top of newer ones.
	err = prepareInPlace(x.op, m, false)
	if _, full := errors.AsType[inode.NeedRoom](err); full {
		return nil, errCannotMove // the agent that could make room may be the caller
	}
	if err != nil {
		return nil, err
	}
	return readMapping(x.op, x.file, start, end)
}

// examineBlock returns an extent of one block as it is to be stored. data has the block if it has passed already.
func (x *examination) examineBlock(e format.Extent, data []byte, passed bool) (format.Extent, error) {
	good, isCurrent := x.fromCopy(e.Start)
	if len(e.Checksums) == 0 && good != nil && isCurrent {
		// The block has had nothing to guard it since it was copied, so the copy is the judge.
		e.Checksums = format.Checksums(nil).Append(good)
		x.found.Checksummed++
		passed = passed && e.Accepts(e.Start, data, x.file.Size)
	}
	var err error
	if !passed {
		err = x.op.Data.ReadExact(data, dataFile(x.file), e)
	}
	if _, bad := errors.AsType[*datapath.BadBlockError](err); bad {
		return x.healOrMark(e, good)
	}
	if err != nil {
		return e, err
	}
	if len(e.Checksums) == 0 {
		return x.addChecksum(e, data), nil
	}
	e.Condition = format.Sound
	return e, nil
}

// fromCopy returns a block of the file as the copy has it, or nil, and whether the copy is one of the file's present contents.
func (x *examination) fromCopy(block uint64) (data []byte, isCurrent bool) {
	c := x.copied
	if c == nil || block < c.start || (block-c.start)*blockdev.BlockSize >= uint64(len(c.data)) {
		return nil, false
	}
	data = slices.Clone(c.data[(block-c.start)*blockdev.BlockSize:][:blockdev.BlockSize])
	format.ClearPastSize(data, block, x.file.Size)
	if c.version == x.cut.Base {
		format.ClearPastSize(data, block, x.cut.Length)
	}
	return data, x.isOfCurrentContents(c)
}

func (x *examination) isOfCurrentContents(c *fetched) bool {
	return !c.outside && (c.version == x.cut.Base || c.version == x.file.DataVersion)
}

// addChecksum takes a block that can be read for what it is, unless something better is to be had.
func (x *examination) addChecksum(e format.Extent, data []byte) format.Extent {
	if e.Condition == format.Bad {
		e.Condition = format.Sound
	}
	copyIsLost := x.copied != nil && len(x.copied.data) == 0 && x.isOfCurrentContents(x.copied)
	switch {
	case x.op.MemberLost(e.ExposedTo): // a late write may still change it
		x.found.Unchecked++
	case x.file.InRepos() && !copyIsLost:
		x.found.Unchecked++
		x.want(e.Start)
	default:
		format.ClearPastSize(data, e.Start, x.file.Size)
		e.Condition, e.Checksums = format.Sound, format.Checksums(nil).Append(data)
		x.found.Checksummed++
	}
	return e
}

// healOrMark replaces a bad block with good, if that has its checksum.
func (x *examination) healOrMark(e format.Extent, good []byte) (format.Extent, error) {
	if e.Condition != format.Bad {
		if x.newlyBad == 0 {
			x.firstNewlyBad = e.At
		}
		x.newlyBad++
	}
	if good == nil || len(e.Checksums) == 0 || !e.Accepts(e.Start, good, x.file.Size) {
		x.found.Add(Findings{Bad: 1, FirstBad: e.Start * blockdev.BlockSize})
		x.want(e.Start)
		e.Condition = format.Bad
		return e, nil
	}
	if !x.inPlace {
		to, err := x.op.Space.Allocate(1, x.after)
		if errors.Is(err, syscall.ENOSPC) {
			return e, errNoRoomToHeal
		}
		if err != nil {
			return e, err
		}
		freeBlocks(x.op, x.file, e)
		e = format.Extent{Start: e.Start, Count: 1, State: format.Unwritten, At: to.Start}
		x.after.After = to.End()
	}
	x.found.Healed++
	return x.op.Data.Write(good, e.Start*blockdev.BlockSize, dataFile(x.file), e)
}

// want adds a block, which follows all that were added before, to those that a copy could help with.
func (x *examination) want(block uint64) {
	if x.wanted.Length == 0 {
		x.wanted.Offset = block * blockdev.BlockSize
	}
	x.wanted.Length = (block+1)*blockdev.BlockSize - x.wanted.Offset
}
