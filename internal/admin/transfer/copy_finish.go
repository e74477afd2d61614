package transfer

import (
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
)

// finishDirectories gives directories their attributes, which filling them would have undone.
func (c *copier) finishDirectories() {
	c.eachPage(c.dirs, func(records []record) {
		if c.o.DryRun != nil { // it has made none
			records = slices.DeleteFunc(records, func(r record) bool { return sourceOfDirectory(r) == "" })
		}
		var now []tree.Entry
		var last []string
		for _, dir := range c.describe(pathsOf(records)) {
			switch {
			case c.hasFailed(c.pathInB(dir.Path)):
			case c.sharing != nil && c.o.User.UID != 0 && dir.Mode&syscall.S_IXUSR == 0:
				last = append(last, dir.Path) // its mode would keep the other workers from the directories in it
			default:
				now = append(now, dir)
			}
		}
		c.updateDirectories(now)
		if len(last) > 0 {
			c.sharing.send(firstWorker, &boardpb.Task{Kind: boardpb.Task_LAST_DIRECTORIES, Paths: last})
		}
	})
}

func (c *copier) finishLastDirectories() { c.replay(c.lastDirs, c.updateDirectories) }

func (c *copier) updateDirectories(dirs []tree.Entry) {
	// Filling a directory may have moved its time by less than the window.
	var window Window
	if c.o.DryRun != nil {
		window = c.Window
	}
	var updates []tree.Change
	for i, old := range c.counterparts(dirs) {
		if c.failed(c.b, old.Path, conflict(&dirs[i], &old)) {
			continue
		}
		if ch, needed := c.o.User.attrUpdate(&old, c.copyOf(&dirs[i]), window); needed {
			updates = append(updates, ch)
		}
	}
	c.applyAll(updates, nil)
}
