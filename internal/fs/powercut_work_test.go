package fs_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A state is a file after one operation. With no name, it does not exist.
type state struct {
	at   inode.Place
	data []byte
}

// A file is the history of one inode. Only its worker adds to it.
type file struct {
	ino          format.Ino
	states       []state
	acknowledged int
	copies       map[format.DataVersion][]byte
}

func newFile(ino format.Ino, s state) *file {
	return &file{ino: ino, states: []state{s}, copies: map[format.DataVersion][]byte{}}
}

func (f *file) now() state { return f.states[len(f.states)-1] }

const (
	subdirectory = "directory"
	ballast      = "ballast"
)

// prepare makes a second directory, and leaves so little space that freed blocks are soon reused.
func prepare(t *testing.T, n *testvol.Node) []format.Ino {
	a, err := n.Lookup(t.Context(), format.RootIno, subdirectory)
	if errors.Is(err, syscall.ENOENT) {
		must(t, n.Allocate(t.Context(), create(t, n, ballast), fs.Allocation{Length: 930 * block}))
		a, err = n.Make(t.Context(), format.RootIno, subdirectory, fs.Spec{Mode: uint32(format.Directory) | 0o755})
	}
	must(t, errors.Join(err, n.Node.Commits.Sync(t.Context())))
	return []format.Ino{format.RootIno, a.Ino}
}

// A worker changes a few files of its own, moving from node to node.
type worker struct {
	*recorder
	ctx   context.Context
	rng   *rand.Rand
	nodes []*testvol.Node
	fs    *testvol.Node
	dirs  []format.Ino
	own   []*file
	deck  []func(*file) error // shuffled, so that even a short run has each operation
}

func (w *worker) work(steps int) (err error) {
	for step := 0; step < steps && err == nil; step++ {
		if step%4 == 0 {
			w.fs = w.nodes[w.rng.IntN(len(w.nodes))]
		}
		if len(w.own) < 2 {
			err = w.create()
			continue
		}
		f := w.own[w.rng.IntN(len(w.own))]
		if err = w.draw()(f); err == nil && w.rng.IntN(5) == 0 {
			err = w.sync(f)
		}
	}
	return err
}

func (w *worker) draw() func(*file) error {
	if len(w.deck) == 0 {
		w.deck = append(w.deck, w.write, w.overwriteCopied, w.truncate, w.punch, w.rename, w.unlink)
		w.rng.Shuffle(len(w.deck), func(i, j int) { w.deck[i], w.deck[j] = w.deck[j], w.deck[i] })
	}
	op := w.deck[0]
	w.deck = w.deck[1:]
	return op
}

// begin records a state that images may show from now on.
func (w *worker) begin(f *file, at inode.Place, change func(*entry)) {
	e := entry{data: slices.Clone(f.now().data)}
	change(&e)
	w.mu.Lock()
	defer w.mu.Unlock()
	f.states = append(f.states, state{at, e.data})
}

func unchanged(*entry) {}

// sync is called on a node that has f locked, so no other has changes to it.
func (w *worker) sync(f *file) error {
	if err := w.fs.Node.Commits.Sync(w.ctx); err != nil {
		return err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	f.acknowledged = len(f.states) - 1
	w.cut("an acknowledgement", 0)
	return nil
}

func (w *worker) newPlace() inode.Place {
	return inode.Place{Dir: w.dirs[w.rng.IntN(len(w.dirs))], Name: fmt.Sprint(w.rng.Uint64())}
}

func (w *worker) create() error {
	f, at := newFile(0, state{}), w.newPlace()
	w.mu.Lock()
	w.files, w.own = append(w.files, f), append(w.own, f)
	w.mu.Unlock()
	w.begin(f, at, unchanged)
	a, err := w.fs.Make(w.ctx, at.Dir, at.Name, fs.Spec{})
	f.ino = a.Ino
	return errors.Join(err, w.write(f))
}

func (w *worker) position() int { return w.rng.IntN(4)*block + w.rng.IntN(2)*w.rng.IntN(block) }

func (w *worker) write(f *file) error { return w.writeAt(f, w.position()) }

func (w *worker) writeAt(f *file, offset int) error {
	p := make([]byte, max(1, w.position()))
	_, _ = rand.NewChaCha8([32]byte{byte(w.rng.Uint32()), byte(w.rng.Uint32()), byte(w.rng.Uint32())}).Read(p)
	w.begin(f, f.now().at, func(e *entry) { e.write(p, offset) })
	_, err := w.fs.Write(w.ctx, f.ino, p, uint64(offset), fs.WriteOptions{})
	return err
}

// overwriteCopied commits a version, reads it as the agent does, and then changes it in place.
func (w *worker) overwriteCopied(f *file) error {
	if err := errors.Join(w.write(f), w.sync(f)); err != nil {
		return err
	}
	a, err := w.fs.Stat(w.ctx, f.ino)
	if err != nil {
		return err
	}
	p := make([]byte, a.Size)
	if _, _, err := w.fs.Read(w.ctx, f.ino, p, 0, filedata.ReadOptions{Version: a.DataVersion}); err != nil {
		return err
	}
	f.copies[a.DataVersion] = p
	return w.writeAt(f, w.rng.IntN(len(p)+1)/2)
}

func (w *worker) truncate(f *file) error {
	size := w.position()
	w.begin(f, f.now().at, func(e *entry) { e.resize(size) })
	_, err := w.fs.SetAttr(w.ctx, f.ino, fs.AttrChange{Size: new(uint64(size))})
	return err
}

func (w *worker) punch(f *file) error {
	a := fs.Allocation{Offset: uint64(w.position()), Length: uint64(1 + w.position()), Zero: true, NoBlocks: w.rng.IntN(2) == 0, KeepSize: true}
	w.begin(f, f.now().at, func(e *entry) { e.allocate(a) })
	return w.fs.Allocate(w.ctx, f.ino, a)
}

func (w *worker) rename(f *file) error {
	from, to := f.now().at, w.newPlace()
	w.begin(f, to, unchanged)
	return w.fs.Rename(w.ctx, from, to, fs.RenameNoReplace)
}

func (w *worker) unlink(f *file) error {
	at := f.now().at
	w.own = slices.DeleteFunc(w.own, func(o *file) bool { return o == f })
	w.begin(f, inode.Place{}, unchanged)
	return w.fs.Unlink(w.ctx, at.Dir, at.Name)
}
