package client

import (
	"context"
	"io/fs"

	"github.com/scout-archive/scout/internal/fs/changes"
)

// A Cursor is a place in a volume's changes. It can be stored as it is, and serves
// on any node, with or without [Query.Data], and in scoutctl changed.
type Cursor string

// A Query asks for the changes after a cursor.
type Query struct {
	// Since is empty for all that the volume holds.
	Since Cursor
	// Data asks only for regular files whose contents changed. It leaves out
	// deletions, so its cursors never expire.
	Data bool
	// Limit is the most changes in a page; by default, and at most, 10,000.
	// A page has fewer if its paths add up to 2 MiB.
	Limit int
	// NoPaths saves the work of finding paths.
	NoPaths bool
}

// A Change is the last thing that happened to an inode. Renaming a directory
// changes none of the inodes below it.
type Change struct {
	Ino Ino
	// Type is the type bits of the inode's mode.
	Type fs.FileMode
	// Deleted means that the inode has lost its last name.
	Deleted bool
	// Path is one of the inode's names, or its last, from the root, which is ".".
	Path string
	// Cursor continues the query just after this change.
	Cursor Cursor
}

// A Page is some of a query's answer, oldest change first.
type Page struct {
	Changes []Change
	// Next continues the query, now or later.
	Next Cursor
	// More says that there may be changes after Next already.
	More bool
}

// Changes answers from the volume's index, at a cost that depends only on the
// answer. That includes every change which any node finished before the call, and
// no later change ever appears at or behind a cursor that it returned.
func (c *Client) Changes(ctx context.Context, q Query) (Page, error) {
	volume := c.member.Volume.ID
	var found changes.Page
	err := c.do(ctx, func(ctx context.Context) error {
		after, err := changes.Token(q.Since).Parse(volume)
		if err != nil {
			return err
		}
		found, err = c.session.Query().Changes(ctx, changes.Query{After: after, Data: q.Data, Limit: q.Limit, NoPaths: q.NoPaths})
		return err
	})
	if err != nil {
		return Page{}, err
	}
	page := Page{Changes: make([]Change, len(found.Changes)), Next: Cursor(found.Next.Token(volume)), More: found.More}
	for i, f := range found.Changes {
		page.Changes[i] = Change{Ino: Ino(f.Ino), Type: fileMode(uint32(f.Type)), Deleted: f.Deleted, Path: f.Path, Cursor: Cursor(f.Cursor.Token(volume))}
	}
	return page, nil
}
