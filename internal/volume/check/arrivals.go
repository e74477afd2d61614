package check

import "github.com/scout-archive/scout/internal/volume/format"

// Only the arrivals of ZoneCool must agree with the inodes. The rest of it is hints.

func (c *crossCheck) wantArrival(ino format.Ino, in *format.Inode) {
	if k := format.ArrivalKey(in.Arrived, ino); in.Arrived != 0 && c.ledger.want(k, digest{}) && !c.has(k) {
		c.fault(stageIndexes, atInode(ino, "it is missing from the index of files that can be released"), "index it", func() { c.put(k, nil) })
	}
}

func (c *crossCheck) visitArrival(k format.Key) {
	if k.ID != format.ClassArrivals || !c.ledger.have(k, digest{}) {
		return
	}
	ino := format.Ino(k.B)
	if in, ok := c.inode(ino); !ok || in.Arrived == 0 || format.ArrivalKey(in.Arrived, ino) != k {
		c.fault(stageIndexes, atInode(ino, "the index of files that can be released has a stray entry for it"), "drop the entry", func() { c.drop(k) })
	}
}
