package volume

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Slot is one leader's place for its claim, commits and heartbeat.
type Slot int

// HeartbeatInterval is how often a leader writes its heartbeat.
const HeartbeatInterval = 250 * time.Millisecond

func (v *Volume) seal(block []byte, kind blockdev.Kind, at blockdev.BlockNo, version uint64, payload []byte) {
	if len(payload) > blockdev.PayloadSize {
		panic(fmt.Sprintf("%s block of %d bytes", kind, len(payload)))
	}
	clear(block)
	copy(blockdev.Payload(block), payload)
	blockdev.Seal(block, blockdev.Header{Volume: v.ID, Kind: kind, At: at, Version: version})
}

// writeBoth writes the two copies of a header block, one after the other, so
// that a reader on another host finds at most one of them half written.
func (v *Volume) writeBoth(dev blockdev.Device, kind blockdev.Kind, at blockdev.BlockNo, version uint64, payload []byte) error {
	block := blockdev.Buffer(1)
	for _, at := range []blockdev.BlockNo{at, at + format.CopyDistance} {
		v.seal(block, kind, at, version, payload)
		if err := dev.WriteAt(block, at); err != nil {
			return err
		}
	}
	return nil
}

// verifyHeader checks a header block, whose version is not known in advance, and
// returns its payload.
func (v *Volume) verifyHeader(block []byte, kind blockdev.Kind, at blockdev.BlockNo) ([]byte, error) {
	h, _, err := blockdev.Inspect(block)
	if err == nil && (h.Volume != v.ID || h.Kind != kind || h.At != at) {
		err = fmt.Errorf("holds another block: %w", blockdev.ErrMismatch)
	}
	if err != nil {
		return nil, fmt.Errorf("%s block %d: %w", kind, at, err)
	}
	return blockdev.Payload(block), nil
}

// ReadHeader returns the payload of one copy of a header block.
func (v *Volume) ReadHeader(dev blockdev.Device, kind blockdev.Kind, at blockdev.BlockNo) ([]byte, error) {
	block := blockdev.Buffer(1)
	if err := dev.ReadAt(block, at); err != nil {
		return nil, fmt.Errorf("%s block %d: %w", kind, at, err)
	}
	return v.verifyHeader(block, kind, at)
}

// WriteClaim writes both copies of a slot's claim, and flushes them.
//
// No node can lead while any claim has no good copy, so a power cut must never be able
// to tear both. Each copy is therefore flushed before the other is written, and a copy
// that an earlier power cut tore is written first.
//
// A released claim goes last to the copy that readers try first. Otherwise another
// node could see the release and take the slot while the other write is still queued
// on a hung path, and that write would later land on the new owner's claim.
func (v *Volume) WriteClaim(s Slot, c *format.Claim) error {
	first := format.ClaimBlocks + blockdev.BlockNo(s)
	second := first + format.CopyDistance
	if c.Released {
		first, second = second, first
	}
	if _, err := v.ReadHeader(v.Meta, format.KindClaim, second); err != nil {
		first, second = second, first
	}
	block := blockdev.Buffer(1)
	for _, at := range []blockdev.BlockNo{first, second} {
		v.seal(block, format.KindClaim, at, uint64(c.Term), c.Encode())
		if err := v.Meta.WriteAt(block, at); err != nil {
			return err
		}
		if err := v.Meta.Flush(); err != nil {
			return err
		}
	}
	return nil
}

// Claims holds the claim in every slot.
type Claims [format.Slots]format.Claim

// A ClaimReader reads all claims, which a leader does after every commit. It
// decodes only the blocks that have changed.
type ClaimReader struct {
	vol        *Volume
	read, last []byte
	claims     Claims
}

// NewClaimReader returns a reader for one goroutine.
func (v *Volume) NewClaimReader() *ClaimReader {
	return &ClaimReader{vol: v, read: blockdev.Buffer(format.Slots), last: make([]byte, format.Slots*blockdev.BlockSize)}
}

// Read returns the claims now on the device. It fails if any is unreadable in
// both copies, since that one might be a successor's.
func (r *ClaimReader) Read() (Claims, error) {
	failed := r.vol.Meta.ReadAt(r.read, format.ClaimBlocks) != nil
	for s := range format.Slots {
		block, last := r.read[s*blockdev.BlockSize:][:blockdev.BlockSize], r.last[s*blockdev.BlockSize:][:blockdev.BlockSize]
		if !failed && last[0] != 0 && bytes.Equal(block, last) {
			continue
		}
		at := format.ClaimBlocks + blockdev.BlockNo(s)
		payload, err := r.vol.verifyHeader(block, format.KindClaim, at)
		copy(last, block)
		if failed || err != nil {
			last[0] = 0 // no sealed block starts with 0
			payload, err = r.vol.readEither(format.KindClaim, at)
		}
		if err == nil {
			r.claims[s], err = format.ParseClaim(payload)
		}
		if err != nil {
			last[0] = 0
			return Claims{}, err
		}
	}
	return r.claims, nil
}

// readEither returns the payload of either copy of a header block. It tries each
// twice, because a concurrent writer may have been halfway through the first copy at
// the first read, and through the second at the next.
func (v *Volume) readEither(kind blockdev.Kind, at blockdev.BlockNo) (payload []byte, err error) {
	for try := range blockdev.BlockNo(4) {
		if payload, err = v.ReadHeader(v.Meta, kind, at+try%2*format.CopyDistance); err == nil {
			break
		}
	}
	return payload, err
}

// A CommitPlace is one of a slot's two places for commit blocks: 0 or 1. They are
// written in turn, so a torn write never destroys the last commit.
type CommitPlace int

func commitBlock(s Slot, p CommitPlace) blockdev.BlockNo {
	return format.CommitBlocks + blockdev.BlockNo(2*int(s)+int(p))
}

// WriteCommit writes a commit block. The caller flushes.
func (v *Volume) WriteCommit(s Slot, p CommitPlace, c *format.Commit) error {
	return v.writeBoth(v.Meta, format.KindCommit, commitBlock(s, p), c.Number, c.Encode())
}

// CommitWrites returns the two writes of WriteCommit, which may run at once.
//
// A reader may then find both copies half written, as may a power cut leave them. Such a
// commit has not been acknowledged, and the slot's other place has the one before it.
func (v *Volume) CommitWrites(s Slot, p CommitPlace, c *format.Commit) (first, second func() error) {
	payload := c.Encode()
	write := func(at blockdev.BlockNo) func() error {
		block := blockdev.Buffer(1)
		v.seal(block, format.KindCommit, at, c.Number, payload)
		return func() error { return v.Meta.WriteAt(block, at) }
	}
	return write(commitBlock(s, p)), write(commitBlock(s, p) + format.CopyDistance)
}

// Commits holds what each place has; the zero Commit where that is nothing.
type Commits [format.Slots][2]format.Commit

// ReadCommits reads every place. A place with no good copy counts as empty: a
// power cut tears the write in progress, which was never acknowledged.
func (v *Volume) ReadCommits() (*Commits, error) {
	var all Commits
	blocks := blockdev.Buffer(2 * format.Slots)
	var unread [2 * format.Slots]int
	for _, first := range []blockdev.BlockNo{format.CommitBlocks, format.CommitBlocks + format.CopyDistance} {
		failed := v.Meta.ReadAt(blocks, first) != nil
		for i := range 2 * format.Slots {
			block, at := blocks[i*blockdev.BlockSize:][:blockdev.BlockSize], first+blockdev.BlockNo(i)
			if failed {
				if err := v.Meta.ReadAt(block, at); err != nil {
					unread[i]++
					if unread[i] == 2 {
						return nil, fmt.Errorf("commit block %d: %w", at, err)
					}
					continue
				}
			}
			if payload, err := v.verifyHeader(block, format.KindCommit, at); err == nil {
				if c, err := format.ParseCommit(payload); err == nil && c.After(&all[i/2][i%2]) {
					all[i/2][i%2] = c
				}
			}
		}
	}
	return &all, nil
}

// Last returns the current commit.
func (all *Commits) Last() (format.Commit, error) {
	var last format.Commit
	for s := range all {
		for _, c := range all[s] {
			if c.After(&last) {
				last = c
			}
		}
	}
	if last.Term == 0 {
		return last, errors.New("the volume has no readable commit block")
	}
	return last, nil
}

// Older returns the place of a slot that is to be written next.
func (all *Commits) Older(s Slot) CommitPlace {
	if all[s][0].After(&all[s][1]) {
		return 1
	}
	return 0
}

// LastCommit reads the current commit block. The commits in its log change no member's standing, and no metadata block's owner.
func (v *Volume) LastCommit() (format.Commit, error) {
	all, err := v.ReadCommits()
	if err != nil {
		return format.Commit{}, err
	}
	return all.Last()
}

// WriteHeartbeat writes a slot's heartbeat, which has nothing in it but a number.
func (v *Volume) WriteHeartbeat(s Slot, n uint64) error {
	block, at := blockdev.Buffer(1), format.HeartbeatBlocks+blockdev.BlockNo(s)
	v.seal(block, format.KindHeartbeat, at, n, nil)
	return v.Meta.WriteAt(block, at)
}

// ReadHeartbeats returns bytes that change with every heartbeat of any leader.
func (v *Volume) ReadHeartbeats() ([]byte, error) {
	blocks := blockdev.Buffer(format.Slots)
	return blocks, v.Meta.ReadAt(blocks, format.HeartbeatBlocks)
}
