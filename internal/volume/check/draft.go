package check

import (
	"bytes"
	"maps"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// edits are the items that this round's fixes have written, by key.
type edits map[string]lsm.Item

// A visitor is shown items in order. The value is valid only during the call.
type visitor func(k format.Key, value []byte)

func (c *checker) scanAll(visitors ...visitor) {
	n := 0
	c.failed(c.store.Scan(c.version, nil, nil, func(key, value []byte) bool {
		k, err := format.ParseKey(key)
		if err != nil {
			key := bytes.Clone(key)
			c.fault(stageItems, atVolume("item %x: %v", key, err), "drop it", func() { c.edit(lsm.Item{Key: key, Deleted: true}) })
			return true
		}
		for _, visit := range visitors {
			visit(k, value)
		}
		n++
		return n%1024 != 0 || !c.failed(c.ctx.Err())
	}))
}

// scan shows fn the items from first to the end of its type, as the round began, until fn returns false.
func (c *checker) scan(first format.Key, fn func(format.Key, []byte) bool) {
	c.failed(c.store.Scan(c.version, first.Bytes(), first.EndOfType().Above(), func(key, value []byte) bool {
		k, err := format.ParseKey(key)
		return err != nil || fn(k, value)
	}))
}

// get sees this round's edits.
func (c *checker) get(k format.Key) ([]byte, bool) {
	key := k.Bytes()
	if item, ok := c.edits[string(key)]; ok {
		return item.Value, !item.Deleted
	}
	value, ok, err := c.store.Get(c.version, key)
	return value, !c.failed(err) && ok
}

func (c *checker) has(k format.Key) bool {
	_, ok := c.get(k)
	return ok
}

func (c *checker) edit(item lsm.Item)             { c.edits[string(item.Key)] = item }
func (c *checker) put(k format.Key, value []byte) { c.edit(lsm.Item{Key: k.Bytes(), Value: value}) }
func (c *checker) drop(k format.Key)              { c.edit(lsm.Item{Key: k.Bytes(), Deleted: true}) }

// saveEdits makes the round's edits the newest segment of the draft.
func (c *checker) saveEdits() {
	items := slices.SortedFunc(maps.Values(c.edits), func(a, b lsm.Item) int { return bytes.Compare(a.Key, b.Key) })
	c.edits = nil
	if len(items) > 0 {
		c.addToDraft(items, 0, c.nextOrder())
	}
}

func (c *checker) addToDraft(items []lsm.Item, level int, order uint64) {
	// Pieces are of a size that fits in fragmented free space.
	const pieceBytes = 1 << 20
	for len(items) > 0 {
		n := 0
		for size := 0; n < len(items) && size < pieceBytes; n++ {
			size += len(items[n].Key) + len(items[n].Value)
		}
		seg, err := c.store.Write(items[:n], c.scratch)
		if c.failed(err) {
			return
		}
		seg.Level, seg.Order, items = level, order, items[n:]
		c.state.PutSegment(seg)
	}
}

func (c *checker) nextOrder() uint64 {
	c.state.Commit.NextOrder++
	return c.state.Commit.NextOrder - 1
}

func (c *checker) nextSeq() format.Seq {
	c.state.Commit.LastSeq++
	return c.state.Commit.LastSeq
}

// useNumber moves the volume's counter past n, by whole batches.
func (c *checker) useNumber(n uint64) {
	next := &c.state.Commit.NextNumber
	*next = max(*next, (n/volume.NumberBatch+1)*volume.NumberBatch)
}

// newNumber draws on a batch of the repair's own, as a node would.
func (c *checker) newNumber() uint64 {
	if c.plan.number%volume.NumberBatch == 0 {
		c.plan.number = c.state.Commit.NextNumber
		c.useNumber(c.plan.number)
	}
	c.plan.number++
	return c.plan.number - 1
}

func inodeKey(ino format.Ino) format.Key { return ino.Key(format.TypeInode, 0, 0) }

// inode, like entry, takes an item that does not decode as absent.
func (c *checker) inode(ino format.Ino) (format.Inode, bool) {
	value, ok := c.get(inodeKey(ino))
	in, err := format.ParseInode(value)
	return in, ok && err == nil
}

func (c *checker) entry(l link) (format.Dirent, bool) {
	value, ok := c.get(l.entryKey())
	e, err := parseEntry(l.entryKey(), value)
	return e, ok && err == nil
}

func parseEntry(k format.Key, value []byte) (format.Dirent, error) {
	e, err := format.ParseEntry(k, value)
	if err == nil && (e.Name == "." || e.Name == ".." || strings.ContainsAny(e.Name, "/\x00")) {
		err = format.ErrMalformed
	}
	return e, err
}

// A link is the place of one of an inode's names.
type link struct {
	dir format.Ino
	pos uint64
}

func (l link) entryKey() format.Key { return l.dir.Key(format.TypeEntry, l.pos, 0) }

func (l link) backrefKey(ino format.Ino) format.Key {
	return ino.Key(format.TypeBackref, uint64(l.dir), l.pos)
}

func linkOf(backref format.Key) link { return link{format.Ino(backref.A), backref.B} }

func (c *checker) firstLink(ino format.Ino) (l link, ok bool) {
	c.scan(ino.Key(format.TypeBackref, 0, 0), func(k format.Key, _ []byte) bool {
		l, ok = linkOf(k), true
		return false
	})
	return l, ok
}

// path returns as much of one of an inode's paths as can be told. One that is not whole starts with "?".
func (c *checker) path(ino format.Ino) string {
	if ino == format.RootIno {
		return "/"
	}
	var names []string
	top := ""
	for seen := map[format.Ino]bool{}; ino != format.RootIno; {
		l, _ := c.firstLink(ino)
		e, ok := c.entry(l)
		if !ok || e.Ino != ino || seen[ino] {
			top = "?"
			break
		}
		seen[ino] = true
		names, ino = append(names, e.Name), l.dir
	}
	if len(names) == 0 {
		return ""
	}
	slices.Reverse(names)
	return top + "/" + strings.Join(names, "/")
}

func (c *checker) pathIn(dir format.Ino, name string) string {
	parent := c.path(dir)
	if parent == "" {
		parent = "?"
	}
	return strings.TrimSuffix(parent, "/") + "/" + name
}
