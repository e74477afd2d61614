package residency

import (
	"context"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Stage brings a range online with bytes from the archive. The range starts on
// a block, and ends on one or at the end of the file. Parts of it that are not
// offline are left alone. The version may have been cut since the bytes were fetched.
func (c *Table) Stage(ctx context.Context, ino format.Ino, version format.DataVersion, p []byte, offset uint64) error {
	end := offset + uint64(len(p))
	for ; len(p) > 0; p, offset = p[min(len(p), inode.MaxIO):], offset+inode.MaxIO {
		err := c.store.Do(ctx, node.Staging, func(o inode.Op) error {
			in, kept, err := filedata.LoadForStaging(o, ino, version)
			if err != nil {
				return err
			}
			isPastEnd := end > in.Size && version == in.DataVersion
			if offset%blockdev.BlockSize != 0 || end%blockdev.BlockSize != 0 && end < kept || offset > end || isPastEnd {
				return fmt.Errorf("stage bytes %d to %d of a file of %d: %w", offset, end, in.Size, syscall.EINVAL)
			}
			if offset >= kept {
				return nil
			}
			return filedata.Stage(o, in, p[:min(uint64(len(p)), inode.MaxIO, kept-offset)], offset)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
