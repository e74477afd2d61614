package copies

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Contents is a regular file as it is now, with its sums and all its whole copies.
type Contents struct {
	inode.Attr
	Sums   digest.Sums
	Copies []WholeCopy
}

// A WholeCopy is the parts that hold a file's contents in one repo.
type WholeCopy struct {
	Parts []format.Part
	// Length is how much of them the file has. If it is cut, zeros follow.
	Length uint64
}

// Equal reports whether two copies are in the same places.
func (c WholeCopy) Equal(other WholeCopy) bool {
	return slices.EqualFunc(c.Parts, other.Parts, func(a, b format.Part) bool { return a.Object == b.Object && a.Entry == b.Entry })
}

// Contents describes a file. The copies of a cut file's base come before any of its own.
func (c *Table) Contents(ctx context.Context, ino format.Ino) (found Contents, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		if err != nil {
			return err
		}
		fixity, err := FixityOf(o.Tx, in)
		if err != nil {
			return err
		}
		found = Contents{Attr: o.Attr(in), Sums: fixity.Sums}
		if in.HasTruncation() {
			cut, err := inode.ReadCut(o.Tx, in)
			if err == nil {
				err = found.addCopies(o.Tx, cut.Base, cut.Length)
			}
			if err != nil {
				return err
			}
		}
		return found.addCopies(o.Tx, in.DataVersion, in.Size)
	})
	return found, err
}

func (c *Contents) addCopies(r inode.Reader, version format.DataVersion, length uint64) error {
	var parts []format.Part
	return scanVersion(r, c.Ino, version, func(p format.Part) {
		if p.Start == 0 {
			parts = nil
		}
		if p.Start == 0 || p.Start < length {
			parts = append(parts, p)
		}
		if p.Last {
			c.Copies = append(c.Copies, WholeCopy{Parts: parts, Length: length})
		}
	})
}
