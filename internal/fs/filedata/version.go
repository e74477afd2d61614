package filedata

import (
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
)

// A copy in the archive belongs to one data version, and release trusts it: if the file's
// version has a copy, its blocks are freed. So no two different contents may share a version.
//
// A write raises the version in the operation that changes the bytes, but that is committed
// later, and an overwrite in place may reach the device first. A crash in between would bring
// back the old version with new bytes. Its copy would then pass for them, and a release would
// put the old bytes in their place. So a new version is committed before the first overwrite.
//
// That commit is needed only if someone may have copied the committed version. The node
// remembers a version as unseen from the commit that raises it until it is read for a copy,
// is given a copy in another way, or could be read by another node. While it is unseen,
// overwrites need no commit. Whatever gives a version a copy must call MarkVersionSeen
// under the file's lock, or the next overwrite would skip the commit.

// prepareOverwrite commits a new version before bytes change in place, unless the committed one is unseen.
func prepareOverwrite(o inode.Op, in *inode.Inode) error {
	if o.VersionUnseen(in.Ino) {
		return nil
	}
	if err := o.SaveNewContents(in, time.Now()); err != nil {
		return err
	}
	return o.Checkpoint()
}
