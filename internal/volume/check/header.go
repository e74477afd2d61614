package check

import (
	"bytes"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// sector is the most that a device writes whole in a power cut.
const sector = 512

// A headerCheck verifies both copies of the superblock, the claims and the commit
// blocks. What an interrupted write can leave is only a note; the rest is damage.
type headerCheck struct {
	vol      *volume.Volume
	errs     *draft.FirstError
	findings *findings
}

// A restore is the right contents of one block.
type restore struct {
	dev   blockdev.Device
	at    blockdev.BlockNo
	block []byte
}

// A headerCopy is one of the two copies of a header block.
type headerCopy struct {
	at      blockdev.BlockNo
	block   []byte
	version uint64
	err     error
}

// A pair is both copies, the better one first.
type pair struct {
	dev       blockdev.Device
	kind      blockdev.Kind
	best, alt headerCopy
}

func (h headerCopy) payload() []byte { return blockdev.Payload(h.block) }

func isZero(p []byte) bool { return bytes.Count(p, []byte{0}) == len(p) }

// readPair takes the second copy as the better if the first is bad, or if newer says so.
func (c *headerCheck) readPair(dev blockdev.Device, kind blockdev.Kind, at blockdev.BlockNo, newer func(a, b []byte) bool) pair {
	p := pair{dev, kind, c.readCopy(dev, kind, at), c.readCopy(dev, kind, at+format.CopyDistance)}
	if p.alt.err == nil && (p.best.err != nil || newer(p.alt.payload(), p.best.payload())) {
		p.best, p.alt = p.alt, p.best
	}
	return p
}

func (c *headerCheck) readCopy(dev blockdev.Device, kind blockdev.Kind, at blockdev.BlockNo) headerCopy {
	h := headerCopy{at: at, block: blockdev.Buffer(1)}
	h.err = draft.MarkingDevice{Device: dev}.ReadAt(h.block, at)
	if h.err != nil {
		h.block[0] = 0xff // neither empty nor torn
		return h
	}
	header, _, err := blockdev.Inspect(h.block)
	h.version = header.Version
	switch {
	case err != nil:
		h.err = err
	case header.Volume != c.vol.ID:
		h.err = fmt.Errorf("holds a block of volume %s", header.Volume)
	case header.Kind != kind || header.At != at:
		h.err = fmt.Errorf("holds %s block %d", header.Kind, header.At)
	case kind == format.KindClaim:
		_, h.err = format.ParseClaim(h.payload())
	case kind == format.KindCommit:
		_, h.err = format.ParseCommit(h.payload())
	}
	return h
}

func (c *headerCheck) sealed(kind blockdev.Kind, at blockdev.BlockNo, version uint64, payload []byte) []byte {
	block := blockdev.Buffer(1)
	copy(blockdev.Payload(block), payload)
	blockdev.Seal(block, blockdev.Header{Volume: c.vol.ID, Kind: kind, At: at, Version: version})
	return block
}

// The payloads given to these have been parsed once already.
func asClaim(p []byte) format.Claim {
	claim, _ := format.ParseClaim(p)
	return claim
}

func asCommit(p []byte) *format.Commit {
	commit, _ := format.ParseCommit(p)
	return &commit
}

func newerCommit(a, b []byte) bool { return asCommit(a).After(asCommit(b)) }

func newerClaim(a, b []byte) bool {
	x, y := asClaim(a), asClaim(b)
	return x.Term > y.Term || x.Term == y.Term && x.Released && !y.Released
}

func (c *headerCheck) checkHeader(current format.Commit) {
	c.checkSuper(c.vol.Data)
	if c.vol.Split() {
		c.checkSuper(c.vol.Meta)
	}
	var claims []pair
	last := format.Claim{Released: true}
	for slot := range blockdev.BlockNo(format.Slots) {
		p := c.readPair(c.vol.Meta, format.KindClaim, format.ClaimBlocks+slot, newerClaim)
		claims = append(claims, p)
		if p.best.err == nil && asClaim(p.best.payload()).Term > last.Term {
			last = asClaim(p.best.payload())
		}
	}
	clean := last.Released && current.Coordinator == ""
	for _, p := range claims {
		c.checkClaim(p, clean, max(last.Term, current.Term))
	}
	for place := range blockdev.BlockNo(2 * format.Slots) {
		p := c.readPair(c.vol.Meta, format.KindCommit, format.CommitBlocks+place, newerCommit)
		if p.best.err != nil {
			owner := claims[place/2].best
			c.checkEmptyPlace(p, last.Released && (owner.err != nil || asClaim(owner.payload()).Released))
			continue
		}
		isCurrent := !current.After(asCommit(p.best.payload()))
		c.checkSecondCopy(p, clean && (isCurrent || !c.mayBeTorn(p, p.alt)))
	}
}

func (c *headerCheck) checkClaim(p pair, clean bool, term format.Term) {
	if p.best.err == nil {
		c.checkSecondCopy(p, clean && !c.mayBeTorn(p, p.alt))
		return
	}
	if c.errs.StopIfUnread(p.best.err, p.alt.err) {
		return
	}
	released := format.Claim{Term: term, Released: true}
	for _, h := range []headerCopy{p.best, p.alt} {
		problem := atBlock(h.at, "claim block is bad, like its other copy: %v", h.err)
		problem.Note = !clean || c.mayBeTorn(p, h)
		c.findings.restore(problem, "mark the slot as unused", restore{p.dev, h.at, c.sealed(p.kind, h.at, uint64(term), released.Encode())})
	}
}

// checkEmptyPlace looks at a place that has no good commit block. That is harmless
// after a power cut, which can tear a commit that was never acknowledged. But if the slot's
// leader and the last one lived to release their claims, an acknowledged commit may have been there.
func (c *headerCheck) checkEmptyPlace(p pair, released bool) {
	// A copy that is all zeros shows that no commit here was ever acknowledged.
	if !isZero(p.best.block) && !isZero(p.alt.block) && c.errs.StopIfUnread(p.best.err, p.alt.err) {
		return
	}
	for _, h := range []headerCopy{p.best, p.alt} {
		if !isZero(h.block) {
			problem := atBlock(h.at, "commit block is bad, and has no good copy: %v", h.err)
			problem.Note = !released || c.mayBeTorn(p, h)
			c.findings.restore(problem, "clear it", restore{p.dev, h.at, blockdev.Buffer(1)})
		}
	}
}

func (c *headerCheck) checkSecondCopy(p pair, isDamage bool) {
	problem := atBlock(p.alt.at, "%s block is bad: %v", p.kind, p.alt.err)
	if p.alt.err == nil {
		if bytes.Equal(p.best.payload(), p.alt.payload()) {
			return
		}
		problem = atBlock(p.alt.at, "%s block is stale: it differs from its copy at block %d", p.kind, p.best.at)
	}
	problem.Note = !isDamage
	if problem.Note {
		problem.Fault += " (an interrupted write can leave this)"
	}
	c.findings.restore(problem, fmt.Sprintf("restore it from block %d", p.best.at),
		restore{p.dev, p.alt.at, c.sealed(p.kind, p.alt.at, p.best.version, p.best.payload())})
}

// mayBeTorn reports whether a copy looks like a mix of the sectors of two versions of
// itself, which is what a power cut leaves. Such a copy is no sign of damage even
// after a clean unmount: no leader writes to another's slot, so it may date from any
// earlier power cut.
func (c *headerCheck) mayBeTorn(p pair, h headerCopy) bool {
	// usedBytes is more than any claim fills, or any commit but for its edits.
	const usedBytes = 3 * sector
	if h.err == nil {
		return true
	}
	if p.best.err == nil && differences(h.block, c.sealed(p.kind, h.at, p.best.version, p.best.payload())) == 1 {
		// Only a claim is written again under the same version, so that a single byte may be all that changes.
		other, err := format.ParseClaim(h.payload())
		return p.kind == format.KindClaim && err == nil && !bytes.HasPrefix(p.best.payload(), other.Encode())
	}
	// Two sealed blocks of one place start alike, up to the version.
	a, b := c.sealed(p.kind, h.at, 0, nil), c.sealed(p.kind, h.at, ^uint64(0), nil)
	identity := 0
	for a[identity] == b[identity] {
		identity++
	}
	neverWritten := p.kind == format.KindCommit && isZero(h.block[:sector])
	// Edits may fill the rest. With no good copy a commit may be lost, and a false alarm is the lesser harm.
	mayBeEdits := p.kind == format.KindCommit && p.best.err == nil
	return (neverWritten || bytes.HasPrefix(h.block, a[:identity])) && (mayBeEdits || isZero(h.payload()[usedBytes:]))
}

func differences(a, b []byte) (n int) {
	for i := range a {
		if a[i] != b[i] {
			n++
		}
	}
	return n
}
