package posix

import "github.com/scout-archive/scout/internal/volume/format"

// Features returns what the volume had turned on when this node joined.
func (fs *FS) Features() format.Features { return fs.node.Volume().Super.Features }

// Features is FS.Features.
func (c *Catalog) Features() format.Features { return c.fs.Features() }
