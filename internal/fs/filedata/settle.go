package filedata

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A new block is committed together with its checksum, after its data. An overwrite in place may
// reach the device before its checksum is committed, or in part. So if a node fails, the blocks in
// the range of each intent that it had in force may differ from their checksums, and yet be sound.
//
// Such an intent is interrupted. Before anything else changes the file, resolveIntent takes the
// checksums from those blocks and marks them unsettled. They get new ones from what they hold, once
// no late write can reach them. Every root lists the failed node until all its intents are resolved.
//
// An append needs none of this, since a checksum does not cover the bytes past the file's size.

func hasChecksums(s *inode.Store) bool { return s.Features().Has(format.FeatureDataChecksums) }

// checksumsInDoubt reports whether a locked file has an interrupted intent. A failed member's locks
// are handed on only after the commit that records its failure, and each grant brings the newest root.
func checksumsInDoubt(o inode.Op, in *inode.Inode) bool {
	return in.MayDifferFromChecksums() && o.Node.Root().Interrupted(in.Intent)
}

// unsettle takes the checksums from an extent. One that is known to be bad keeps them, or it would pass for sound.
func unsettle(e format.Extent) format.Extent {
	if len(e.Checksums) > 0 && e.Condition != format.Bad {
		e.Condition, e.Checksums = format.Unsettled, nil
	}
	return e
}

// ResolveIntent marks as unsettled the blocks of a file's intent, if that was interrupted. It reads no data, and does not commit.
func ResolveIntent(ctx context.Context, s *inode.Store, ino format.Ino) error {
	return s.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.LoadIfAny(ino, lock.Write)
		if err != nil || in == nil {
			return err
		}
		return resolveIntent(o, in)
	})
}
