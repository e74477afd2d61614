// Package changes reads the index of changes, finds the paths of inodes, and expires the records of deletions.
//
// All of it reads a snapshot of the volume, and so locks no inode. Package inode writes the index.
package changes

import (
	"errors"
	"math"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Read returns the next page of changes, with no paths. The query's limit must be positive.
//
// A reader never looks behind its cursor, so a change that appeared there would be missed for
// good. Operations take their sequence numbers on many nodes, and commit them in any order. So
// the last commit can have a high number while a lower one is still in another node's memory.
// A cursor may therefore be kept only if the snapshot was read after the node's barrier. That takes
// the index lock from all its writers, who commit first, and every later change gets a higher
// number. A page from any other snapshot serves only for estimates and listings.
//
// An inode that changes again moves to the end of the index, so it too stays ahead of every cursor.
func Read(snap node.Snapshot, q Query) (page Page, err error) {
	zones := []format.Zone{format.ZoneMeta, format.ZoneDeleted}
	if q.Data {
		zones = []format.Zone{format.ZoneData}
	}
	if q.After == (Cursor{}) {
		q.After.Began = snap.LastSeq
	} else if !q.Data {
		if err := checkNotExpired(snap, q.After); err != nil {
			return page, err
		}
	}
	for _, zone := range zones {
		page.Changes, err = scanIndex(snap, zone, q, page.Changes)
		if err != nil {
			return page, err
		}
	}
	slices.SortFunc(page.Changes, func(a, b Change) int {
		if a.Cursor.Less(b.Cursor.Position) {
			return -1
		}
		return 1
	})
	// With no more to come, the cursor moves past the whole snapshot. It never moves back.
	page.Next = Cursor{format.Position{Seq: max(snap.LastSeq, q.After.Seq), Ino: math.MaxUint64}, q.After.Began}
	page.More = len(page.Changes) >= q.Limit
	if page.More {
		page.Changes = page.Changes[:q.Limit]
		page.Next = page.Changes[q.Limit-1].Cursor
	}
	return page, nil
}

// ErrCursorExpired means that deletions after a cursor are no longer on record.
var ErrCursorExpired = errors.New("the cursor is older than the volume's records of deletions; list again without it")

// A Cursor is a place in both indexes of changes. The zero Cursor is the start.
type Cursor struct {
	format.Position
	// Began is when the reader started from nothing. Deletions before that are
	// of files that it never heard of.
	Began format.Seq
}

// A Change is the last thing that happened to an inode.
type Change struct {
	Cursor  Cursor
	Ino     format.Ino
	Type    format.FileType
	Deleted bool
	// Path is one of the inode's names, relative to the root, which is ".".
	Path string

	deletion format.Deletion
}

// A Query asks for the changes after a cursor.
type Query struct {
	After Cursor
	// Data asks only for regular files whose contents changed.
	Data bool
	// Limit is the most changes to return.
	Limit int
	// NoPaths saves the work of finding paths.
	NoPaths bool
}

// A Page is some of a query's answer, oldest change first.
type Page struct {
	Changes []Change
	// Next is where to go on. More says whether there may be changes after it already.
	Next Cursor
	More bool
}

// checkNotExpired refuses a cursor that would silently miss a deletion. It must read the snapshot
// from which the records are read, because ItemExpired moves in the commit that drops them.
func checkNotExpired(r inode.Reader, c Cursor) error {
	expired, err := inode.ReadPosition(r, format.ItemExpired)
	if err == nil && c.Less(expired) && c.Began < expired.Seq {
		return ErrCursorExpired
	}
	return err
}

func scanIndex(snap node.Snapshot, zone format.Zone, q Query, changes []Change) ([]Change, error) {
	after, left := format.IndexKey(zone, q.After.Seq, q.After.Ino), q.Limit
	err := snap.Scan(after.Next(), after.EndOfZone(), func(k format.Key, value []byte) (_ bool, err error) {
		c := Change{Ino: format.Ino(k.A), Deleted: zone == format.ZoneDeleted}
		c.Cursor = Cursor{format.Position{Seq: format.Seq(k.ID), Ino: c.Ino}, q.After.Began}
		if c.Deleted {
			c.deletion, err = format.ParseDeletion(value)
			c.Type = c.deletion.Type
		} else {
			c.Type, err = format.ParseIndexEntry(value)
		}
		changes, left = append(changes, c), left-1
		return left > 0, err
	})
	return changes, err
}
