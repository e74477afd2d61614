package core

import (
	"context"

	"github.com/scout-archive/scout/internal/posix"
)

// A Change is the last thing that happened to an inode.
type Change struct {
	// Cursor continues a query just after this change.
	Cursor  Cursor
	Ino     Ino
	Type    FileType
	Deleted bool
	// Path is one of the inode's names, or its last, relative to the root, which is ".".
	Path string
}

// A Query asks for the changes after a cursor.
type Query struct {
	// Since is empty for all that the volume holds.
	Since Cursor
	// Data asks only for regular files whose contents changed.
	Data bool
	// Limit is the most changes to return; by default, and at most, 10,000. Long paths end a page sooner.
	Limit int
	// Viewer sees only what lies in directories that it could list.
	Viewer Caller
	// NoPaths saves the work of finding paths.
	NoPaths bool
}

// A Page is some of a query's answer, oldest change first.
type Page struct {
	Changes []Change
	// Next continues the query. More says whether it may have changes already.
	Next Cursor
	More bool
}

const maxPage = 10000

// Changes answers from the volume's indexes, at a cost that depends only on the
// answer. It includes every change that any node finished before the call, and
// no later change ever appears at or behind a cursor that it returned.
func (c *Client) Changes(ctx context.Context, q Query) (Page, error) {
	after, err := q.Since.parse(c.volume.ID)
	if err != nil {
		return Page{}, err
	}
	if q.Limit <= 0 || q.Limit > maxPage {
		q.Limit = maxPage
	}
	found, err := c.fs.Changes(ctx, posix.Query{After: after, Data: q.Data, Limit: q.Limit, Viewer: q.Viewer, NoPaths: q.NoPaths})
	if err != nil {
		return Page{}, err
	}
	page := Page{Changes: make([]Change, len(found.Changes)), Next: newCursor(c.volume.ID, found.Next), More: found.More}
	for i, f := range found.Changes {
		page.Changes[i] = Change{Cursor: newCursor(c.volume.ID, f.Cursor), Ino: f.Ino, Type: f.Type, Deleted: f.Deleted, Path: f.Path}
	}
	return page, nil
}
