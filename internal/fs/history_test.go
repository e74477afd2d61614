package fs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

const block = 4096

var root inode.Caller

// A history applies random operations to a volume and to the model.
type history struct {
	*testing.T
	ctx     context.Context
	rng     *rand.Rand
	fs      *testvol.Node
	top     *entry
	live    []*entry
	feeds   [2]feed
	results map[string]int
}

func (h *history) pick(kind format.FileType) *entry {
	for _, i := range h.rng.Perm(len(h.live)) {
		if h.live[i].kind == kind {
			return h.live[i]
		}
	}
	return nil
}

func (h *history) place() place {
	return place{h.pick(format.Directory), string(rune('a' + h.rng.IntN(3)))}
}

// position returns an offset that is often on a block's edge.
func (h *history) position(blocks int) int {
	return h.rng.IntN(blocks)*block + h.rng.IntN(2)*h.rng.IntN(block)
}

// agree compares two outcomes, and reports whether the operation took place.
func (h *history) agree(op string, got, want error) bool {
	h.Helper()
	if !errors.Is(got, want) {
		h.Fatalf("%s: %v, want %v", op, got, want)
	}
	h.results[fmt.Sprint(op, ": ", want)]++
	return want == nil
}

func (h *history) touch(entries ...*entry) {
	for _, e := range entries {
		h.feeds[0].owed[e.ino] = true
	}
}

func (h *history) unlink(p place) {
	e := p.entry()
	delete(p.dir.children, p.name)
	h.touch(e, p.dir)
	if e.links == 1 {
		h.live = slices.DeleteFunc(h.live, func(o *entry) bool { return o == e })
		delete(h.feeds[1].owed, e.ino)
	}
	e.links--
}

func (h *history) make() {
	p, kind := h.place(), []format.FileType{format.Regular, format.Regular, format.Directory, format.Symlink}[h.rng.IntN(4)]
	spec := fs.Spec{Mode: uint32(kind) | 0o755}
	if kind == format.Symlink {
		spec.Target = fmt.Sprint(h.rng.Uint64())
	}
	if a, err := h.fs.Make(h.ctx, p.dir.ino, p.name, spec); h.agree("make", err, p.vacant()) {
		e := newEntry(a.Ino, kind)
		e.data, p.dir.children[p.name], h.live = []byte(spec.Target), e, append(h.live, e)
		h.touch(e, p.dir)
		if kind == format.Regular {
			h.feeds[1].owed[e.ino] = true
		}
	}
}

func (h *history) link() {
	p, e := h.place(), h.live[h.rng.IntN(len(h.live))]
	want := p.vacant()
	if want == nil && e.isDir() {
		want = syscall.EPERM
	}
	if _, err := h.fs.Link(h.ctx, e.ino, p.dir.ino, p.name); h.agree("link", err, want) {
		p.dir.children[p.name] = e
		e.links++
		h.touch(e, p.dir)
	}
}

func (h *history) remove() {
	p, asDir, remove := h.place(), h.rng.IntN(3) == 0, h.fs.Unlink
	if asDir {
		remove = h.fs.Rmdir
	}
	if h.agree("remove", remove(h.ctx, p.dir.ino, p.name), p.entry().removable(asDir)) {
		h.unlink(p)
	}
}

func (h *history) rename() {
	from, to, mode := h.place(), h.place(), fs.RenameMode(h.rng.IntN(3))
	src, dst := from.entry(), to.entry()
	if !h.agree("rename", h.fs.Rename(h.ctx, from.real(), to.real(), mode), renameError(from, to, mode)) || src == dst {
		return
	}
	delete(from.dir.children, from.name)
	if mode == fs.RenameExchange {
		from.dir.children[from.name] = dst
		h.touch(dst)
	} else if dst != nil {
		h.unlink(to)
	}
	to.dir.children[to.name] = src
	h.touch(src, from.dir, to.dir)
}

func (h *history) xattr() {
	e, name := h.live[h.rng.IntN(len(h.live))], fmt.Sprint("user.", h.rng.IntN(3))
	flags, value := h.rng.IntN(4), bytes.Repeat([]byte{byte(h.rng.Uint32())}, h.rng.IntN(3)*h.rng.IntN(3000))
	var want error
	if _, exists := e.xattrs[name]; exists && flags == unix.XATTR_CREATE {
		want = syscall.EEXIST
	} else if !exists && flags >= unix.XATTR_REPLACE {
		want = syscall.ENODATA
	}
	if flags == 3 && h.agree("removexattr", h.fs.RemoveXattr(h.ctx, e.ino, name), want) {
		delete(e.xattrs, name)
		h.touch(e)
	} else if flags < 3 && h.agree("setxattr", h.fs.SetXattr(h.ctx, e.ino, name, value, flags), want) {
		e.xattrs[name] = string(value)
		h.touch(e)
	}
}

func (h *history) change() {
	e := h.pick(format.Regular)
	if e == nil {
		return
	}
	old, before := slices.Clone(e.data), h.stat(e).DataVersion
	must(h, h.changeContents(e))
	h.touch(e)
	if !bytes.Equal(old, e.data) {
		h.feeds[1].owed[e.ino] = true
		if h.stat(e).DataVersion <= before {
			h.Fatalf("inode %d has new contents under version %d", e.ino, before)
		}
	}
	h.compareContents(e)
}

func (h *history) changeContents(e *entry) (err error) {
	at, length := h.position(12), 1+h.position(4)-h.rng.IntN(2)
	switch r := h.rng.IntN(10); {
	case r < 5 || length == 0:
		p, appends := bytes.Repeat([]byte{byte(1 + h.rng.IntN(255))}, max(length, 1)), r == 0
		_, err = h.fs.Write(h.ctx, e.ino, p, uint64(at), fs.WriteOptions{Append: appends})
		if appends {
			at = len(e.data)
		}
		e.write(p, at)
	case r < 7:
		_, err = h.fs.SetAttr(h.ctx, e.ino, fs.AttrChange{Size: new(uint64(at))})
		e.resize(at)
	default:
		a := fs.Allocation{Offset: uint64(at), Length: uint64(length), Zero: r > 7, NoBlocks: r == 9, KeepSize: r == 9 || h.rng.IntN(2) == 0}
		err = h.fs.Allocate(h.ctx, e.ino, a)
		e.allocate(a)
	}
	return err
}

func (h *history) stat(e *entry) inode.Attr {
	a, err := h.fs.Stat(h.ctx, e.ino)
	must(h, err)
	return a
}

func (h *history) compareContents(e *entry) {
	from := min(h.rng.IntN(2)*h.position(3), len(e.data))
	got := bytes.Repeat([]byte{0xee}, len(e.data)+10)
	n, _, err := h.fs.Read(h.ctx, e.ino, got, uint64(from), filedata.ReadOptions{})
	must(h, err)
	if !bytes.Equal(got[:n], e.data[from:]) {
		h.Fatalf("inode %d: %d wrong bytes from %d, of %d", e.ino, n, from, len(e.data))
	}
	ranges, _, err := h.fs.Ranges(h.ctx, e.ino, 0)
	must(h, err)
	rest := slices.Clone(e.data)
	for _, r := range ranges {
		clear(rest[r.Offset : r.Offset+r.Length])
	}
	if bytes.Count(rest, []byte{0}) != len(rest) {
		h.Fatalf("inode %d has data outside %v", e.ino, ranges)
	}
}

func (h *history) compare(e *entry) {
	if a := h.stat(e); a.Type() != e.kind || a.Nlink != e.nlink() || !e.isDir() && a.Size != uint64(len(e.data)) {
		h.Fatalf("%+v, want a %v with %d links and %d bytes", a, e.kind, e.nlink(), len(e.data))
	}
	names, err := h.fs.ListXattrs(h.ctx, e.ino)
	got := map[string]string{}
	for _, name := range names {
		value, getErr := h.fs.GetXattr(h.ctx, e.ino, name)
		got[name], err = string(value), errors.Join(err, getErr)
	}
	must(h, err)
	if !maps.Equal(got, e.xattrs) {
		h.Fatalf("inode %d has wrong xattrs among %v", e.ino, names)
	}
	switch e.kind {
	case format.Regular:
		h.compareContents(e)
	case format.Directory:
		h.compareNames(e)
	default:
		if target, err := h.fs.Readlink(h.ctx, e.ino); err != nil || target != string(e.data) {
			h.Fatalf("symlink %d leads to %q, %v", e.ino, target, err)
		}
	}
}

func (h *history) compareNames(dir *entry) {
	var after uint64
	for left := maps.Clone(dir.children); ; {
		page, err := h.fs.ReadDir(h.ctx, dir.ino, after, 2)
		must(h, err)
		if len(page) == 0 && len(left) > 0 {
			h.Fatalf("directory %d lacks %v", dir.ino, left)
		} else if len(page) == 0 {
			return
		}
		for _, d := range page {
			a, err := h.fs.Lookup(h.ctx, dir.ino, d.Name)
			if e := left[d.Name]; err != nil || e == nil || e.ino != d.Ino || e.kind != d.Type || a.Ino != e.ino {
				h.Fatalf("directory %d lists %+v, which looks up as %d, %v", dir.ino, d, a.Ino, err)
			}
			delete(left, d.Name)
			after = d.Pos
		}
	}
}

func (h *history) compareAll() {
	for _, e := range h.live {
		h.compare(e)
	}
}

func TestAgainstModel(t *testing.T) {
	results := map[string]int{}
	for seed := range uint64(testvol.Scale(2)) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c := testvol.New(t, 16, 4)
			c.Options.CacheBytes = []int64{8 << 20, 30 << 10}[seed%2]
			nodes, top := []*testvol.Node{c.Join(), c.Join()}, newEntry(format.RootIno, format.Directory)
			h := &history{T: t, ctx: t.Context(), rng: rand.New(rand.NewPCG(seed, 0)), top: top, live: []*entry{top}, results: results}
			h.feeds = [2]feed{{owed: map[format.Ino]bool{}}, {owed: map[format.Ino]bool{}, data: true}}
			ops := []func(){h.make, h.make, h.link, h.remove, h.rename, h.rename, h.rename, h.xattr, h.change, h.change, h.change}
			for step := range 1000 {
				if step%25 == 0 {
					h.fs = nodes[h.rng.IntN(2)]
				}
				if step%250 == 0 {
					h.compareAll()
				}
				if step%50 == 0 {
					h.follow(&h.feeds[h.rng.IntN(2)])
				}
				ops[h.rng.IntN(len(ops))]()
			}
			c.Stop()
			h.fs = c.Join()
			h.compareAll()
			finish(t, c)
		})
	}
	if len(results) < 22 {
		t.Errorf("some outcomes never came up: %v", results)
	}
}
