package fs_test

import (
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A feed is a reader of one index, and the inodes that it has yet to hear of.
type feed struct {
	data   bool
	cursor changes.Cursor
	owed   map[format.Ino]bool
}

// follow reads some pages, and if it reaches the end, must have missed nothing.
func (h *history) follow(f *feed) {
	for range 3 {
		page, err := h.fs.Query().Changes(h.ctx, changes.Query{After: f.cursor, Data: f.data, Limit: 1 + h.rng.IntN(30)})
		must(h, err)
		for _, c := range page.Changes {
			if !f.cursor.Less(c.Cursor.Position) || !f.data && !f.owed[c.Ino] && c.Ino != format.RootIno {
				h.Fatalf("%+v is behind %+v, or did not happen", c, f.cursor)
			}
			h.comparePath(c)
			delete(f.owed, c.Ino)
			f.cursor = c.Cursor
		}
		f.cursor = page.Next
		if !page.More && len(f.owed) > 0 {
			h.Fatalf("changes (data: %v) missed inodes %v", f.data, f.owed)
		}
	}
}

func (h *history) comparePath(c changes.Change) {
	if alive := slices.ContainsFunc(h.live, func(e *entry) bool { return e.ino == c.Ino }); alive == c.Deleted {
		h.Fatalf("%+v is wrong about whether it exists", c)
	}
	if c.Deleted || c.Path == "." && c.Ino == format.RootIno {
		return
	}
	e := h.top
	for name := range strings.SplitSeq(c.Path, "/") {
		if e = e.children[name]; e == nil {
			h.Fatalf("%+v has a path that leads nowhere", c)
		}
	}
	if e.ino != c.Ino || e.kind != c.Type {
		h.Fatalf("%+v has the path of inode %d", c, e.ino)
	}
}
