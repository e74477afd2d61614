package check

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (c *headerCheck) checkSuper(dev blockdev.Device) {
	p := c.readPair(dev, format.KindSuper, format.SuperBlock, hasMoreFeatures)
	switch {
	case p.best.err == nil && c.interruptedUpgrade(p):
		problem := atBlock(p.alt.at, "super block is left from an interrupted upgrade; run scoutctl upgrade again")
		problem.Note = true
		c.findings.restore(problem, fmt.Sprintf("restore it from block %d", p.best.at),
			restore{p.dev, p.alt.at, c.sealed(p.kind, p.alt.at, p.best.version, p.best.payload())})
	case p.best.err == nil:
		c.checkSecondCopy(p, true)
	case !c.errs.StopIfUnread(p.best.err, p.alt.err):
		// There is no good copy to restore from, though there was when the volume was opened.
		c.findings.beyondRepair(atBlock(p.best.at, "super block is bad in both copies: %v", p.best.err))
	}
}

func hasMoreFeatures(a, b []byte) bool {
	x, errX := format.ParseSuper(a)
	y, errY := format.ParseSuper(b)
	return errX == nil && errY == nil && x.Features != y.Features && x.Features.Has(y.Features)
}

// interruptedUpgrade reports whether the worse copy of a superblock differs from the
// better only as an upgrade can leave it: each sector is that of some stage of the
// upgrade.
func (c *headerCheck) interruptedUpgrade(p pair) bool {
	super, err := format.ParseSuper(p.best.payload())
	if err != nil || p.alt.err == nil && bytes.Equal(p.best.payload(), p.alt.payload()) {
		return false
	}
	// Releases add features in the order of their bits.
	var stages [][]byte
	for super.Features = 0; super.Features <= format.AllFeatures; super.Features = super.Features<<1 | 1 {
		stages = append(stages, c.sealed(p.kind, p.alt.at, p.best.version, super.Encode()))
	}
	for at := 0; at < blockdev.BlockSize; at += sector {
		same := func(stage []byte) bool { return bytes.Equal(stage[at:at+sector], p.alt.block[at:at+sector]) }
		if !slices.ContainsFunc(stages, same) {
			return false
		}
	}
	return true
}
