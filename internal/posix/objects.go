package posix

import (
	"bytes"
	"context"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Objects returns up to limit objects that follow an id, oldest first, from the
// last commit. The zero id is the start. It returns none only at the end.
func (c *Catalog) Objects(ctx context.Context, after format.ObjectID, limit int) (objects []format.Object, err error) {
	err = c.fs.node.Recent(ctx, func(snap node.Snapshot) error {
		objects = nil
		for from, more := after.Key(), true; more && len(objects) < limit; {
			from.ID, more = from.ID+1, false
			// A scan for each object steps over its references.
			err := snap.Scan(from.StartOfID(), from.EndOfZone(), func(k format.Key, value []byte) (_ bool, err error) {
				from, more = k, true
				if k.Type == format.TypeObject {
					var obj format.Object
					obj, err = format.ParseObject(k, bytes.Clone(value))
					objects = append(objects, obj)
				}
				return false, err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return objects, err
}

// RepoUse returns how many objects a repo has in the catalogue, and their size.
func (c *Catalog) RepoUse(ctx context.Context, repo string) (use format.RepoUse, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		use, err = o.repoUse(repo)
		return err
	})
	return use, err
}
