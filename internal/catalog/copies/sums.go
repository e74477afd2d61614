package copies

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// The sums of a whole version are in the last part of each copy, and so go wherever its parts go:
// to the trash, to a restored file, and through a repack or a recovery.

// ErrSumDiffers refuses a copy that was made from other bytes than the version is known to have.
var ErrSumDiffers = errors.New("what was read of it differs from the sum that is stored for these contents; run scoutctl verify")

// FixityOf returns all the sums of a file's current contents, and when those were last verified.
func FixityOf(r inode.Reader, in *inode.Inode) (format.Fixity, error) {
	f := in.Fixity()
	lasts, err := lastParts(r, in)
	for _, p := range lasts {
		f.Sums = f.Sums.With(p.Sums)
	}
	return f, err
}

// lastParts returns the last part of each whole copy of a file's current version.
func lastParts(r inode.Reader, in *inode.Inode) (lasts []format.Part, err error) {
	firsts, err := FirstParts(r, in.Label())
	if err != nil {
		return nil, err
	}
	for _, p := range firsts {
		if !p.Last {
			key := format.PartKey(in.Ino, in.DataVersion, p.Slot, in.Size)
			if err := ScanParts(r, key, key, func(last format.Part) bool {
				p = last
				return false
			}); err != nil {
				return nil, err
			}
		}
		if p.Last {
			lasts = append(lasts, p)
		}
	}
	return lasts, nil
}

// requireSameSums returns ErrSumDiffers if some sums cannot be those of a file's current contents.
func requireSameSums(r inode.Reader, in *inode.Inode, sums digest.Sums) error {
	if sums == "" {
		return nil
	}
	known, err := FixityOf(r, in)
	if err == nil && known.Sums.Conflicts(sums) {
		return ErrSumDiffers
	}
	return err
}

// Fixity is FixityOf for a file that must still have some version.
func (c *Table) Fixity(ctx context.Context, file format.Label) (f format.Fixity, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadVersion(file.Ino, file.Version, lock.Read)
		if err == nil {
			f, err = FixityOf(o.Tx, in)
		}
		return err
	})
	return f, err
}

// A Verification says that all of some contents has been read, wherever they are, and found sound.
type Verification struct {
	format.Label
	Size uint64
	At   time.Time
	// Gained is sums that the contents lacked.
	Gained digest.Sums
}

// RecordVerified stores a verification. That is no change to the file: its times stay, and no flag forbids it.
// The date alone hardly takes room, so without new sums it may use some of the metadata reserve.
func (c *Table) RecordVerified(ctx context.Context, v Verification) error {
	kind := node.Adding
	if v.Gained == "" {
		kind = node.Staging
	}
	return c.store.Do(ctx, kind, func(o inode.Op) error {
		in, err := o.LoadVersion(v.Ino, v.Version, lock.Write)
		switch {
		case err != nil:
			return err
		case in.Nlink == 0:
			return syscall.ESTALE
		case in.Size != v.Size:
			return inode.ErrVersionMoved // a partial file has grown
		}
		o.MarkVersionSeen(in.Ino) // no crash may leave other bytes under these sums; see filedata/version.go
		if err := addSums(o, in, v.Gained); err != nil {
			return err
		}
		in.SetFixity(format.Fixity{Verified: v.At, Sums: in.Fixity().Sums.With(v.Gained)})
		if v.Gained != "" && (in.InRepos() || in.ReliesOnOutside()) {
			// Objects never change, so only the metadata backup can take these sums to a recovery.
			return o.SaveChanged(in, in.Ctime)
		}
		o.Save(in)
		return nil
	})
}

// addSums gives sums to each whole copy of a file's current version.
func addSums(o inode.Op, in *inode.Inode, sums digest.Sums) error {
	if err := requireSameSums(o.Tx, in, sums); err != nil || sums == "" {
		return err
	}
	lasts, err := lastParts(o.Tx, in)
	for _, p := range lasts {
		p.Sums = p.Sums.With(sums)
		o.Put(p.Key(in.Ino), p.Encode())
	}
	return err
}
