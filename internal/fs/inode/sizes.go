package inode

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/datapath"
)

// MaxIO is the most that one read or write moves, atomically.
const MaxIO = datapath.MaxIO

// BlocksTo returns the number of blocks that the first n bytes of a file touch.
func BlocksTo(n uint64) uint64 { return n/blockdev.BlockSize + min(n%blockdev.BlockSize, 1) }
