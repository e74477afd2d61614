package volumetree

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/lane"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxPartials bounds what a caller can have scoutd keep.
const maxPartials = 4 * lane.MaxLanes

// A partialFile is a large file on its way to the device or to the repos.
type partialFile interface {
	write(runs []format.Run, data []byte) error
	mark(chunk int) error
	// finish ends a file that has been written in full.
	finish() error
	abandon()
}

// A devicePartial is a partial file on the device.
type devicePartial struct {
	*Tree
	entry      tree.Entry
	dir, ino   format.Ino
	name, temp string
}

// A joinedPartial is a partial file on the device that another worker has begun, and will publish.
type joinedPartial struct{ *devicePartial }

// findPartial returns the place of a file's partial copy, and what an earlier call has left there.
func (v *Tree) findPartial(e *tree.Entry, chunks int) (p *devicePartial, left fs.Description, err error) {
	switch {
	case v.opts.isReadOnly():
		return nil, left, errReadOnly
	case chunks < 0 || chunks > tree.MaxChunks || e.Type() != format.Regular:
		return nil, left, syscall.EINVAL
	case v.partials.Len() >= maxPartials:
		return nil, left, syscall.EMFILE
	}
	at, err := (&cursor{Tree: v}).seek(e.Path)
	if err == nil {
		err = v.session.Copier().PermitReplace(v.ctx, at)
	}
	if err != nil {
		return nil, left, err
	}
	p = &devicePartial{Tree: v, entry: *e, dir: at.Dir, name: at.Name, temp: tree.PartialName(at.Name)}
	left, err = p.leftover()
	if err != nil {
		return nil, left, fmt.Errorf("look at its partial copy %s: %w", p.temp, err)
	}
	return p, left, nil
}

// Join implements lane.Volume.
func (v *Tree) Join(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error) {
	p, left, err := v.findPartial(e, chunks)
	if err != nil {
		return tree.Partial{}, err
	}
	if !tree.SameCopy(left.Note, tree.NewNote(source, chunks)) || left.Size != e.Size {
		return tree.Partial{}, copies.ErrPartialChanged
	}
	p.ino = left.Ino
	return tree.Partial{ID: v.partials.Add(joinedPartial{p})}, nil
}

func (joinedPartial) mark(int) error { return syscall.EINVAL }

// finish commits this node's writes. The chunk is then marked through another node, whose
// commit could otherwise outlast a crash that loses the chunk.
func (p joinedPartial) finish() error { return p.commits.Sync(p.ctx) }

// Begin implements lane.Volume.
func (v *Tree) Begin(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error) {
	p, left, err := v.findPartial(e, chunks)
	if err != nil {
		return tree.Partial{}, err
	}
	if v.opts.Offline {
		if plan, err := v.planOffline(p.dir, e, format.Usage{Bytes: tree.Block}); err != nil {
			return tree.Partial{}, err
		} else if plan != nil {
			return p.beginOffline(plan, source, &left), nil
		}
	}
	note := tree.NewNote(source, chunks)
	if tree.SameCopy(left.Note, note) && left.Size == e.Size {
		p.ino, note = left.Ino, left.Note
	} else {
		p.ino, err = v.session.Copier().MakePartial(v.ctx, inode.Place{Dir: p.dir, Name: p.temp}, e.Size, note)
		if err != nil {
			return tree.Partial{}, err
		}
	}
	return tree.Partial{ID: v.partials.Add(p), Done: note[len(source):]}, nil
}

// leftover describes what has the temporary name, if anything does that a copy could go on with.
// It has a note only if it is the user's.
func (p *devicePartial) leftover() (d fs.Description, err error) {
	e, err := p.session.LookupName(p.ctx, p.dir, p.temp)
	if err == nil {
		d, err = p.session.Copier().Describe(p.ctx, e.Ino)
	}
	if errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESTALE) || err == nil && d.Nlink != 1 {
		return fs.Description{}, nil
	}
	if err != nil || d.OfflineBytes == 0 {
		return d, err
	}
	found, err := p.copies.Assess(p.ctx, []format.Ino{d.Ino})
	if err != nil || len(found[0].Lost) > 0 {
		return fs.Description{}, err // the source is at hand, so no file need start life with a lost copy
	}
	return d, nil
}

func (p *devicePartial) write(runs []format.Run, data []byte) error {
	return tree.EachRun(runs, data, func(data []byte, offset uint64) error {
		return p.session.Copier().WritePartial(p.ctx, p.ino, data, offset)
	})
}

func (p *devicePartial) mark(chunk int) error {
	return p.session.Copier().SetNote(p.ctx, p.ino, tree.SourceHashSize+max(chunk, 0), 1)
}

func (p *devicePartial) finish() error {
	return p.session.Copier().Publish(p.ctx, p.ino, inode.Place{Dir: p.dir, Name: p.temp}, p.name, p.entry.Mode, metaOf(&p.entry))
}

func (*devicePartial) abandon() {}

// Write implements lane.Volume.
func (v *Tree) Write(id uint64, runs []format.Run, data []byte) error {
	if v.opts.isReadOnly() {
		return errReadOnly
	}
	p, err := v.partials.Get(id)
	if err == nil {
		data, err = tree.BytesOf(data, 0, runs)
	}
	if err != nil {
		return err
	}
	return p.write(runs, data)
}

// Mark implements lane.Volume.
func (v *Tree) Mark(id uint64, chunk int) error {
	if v.opts.isReadOnly() {
		return errReadOnly
	}
	p, err := v.partials.Get(id)
	if err != nil {
		return err
	}
	return p.mark(chunk)
}

// End implements lane.Volume.
func (v *Tree) End(id uint64, whole bool) error {
	p, err := v.partials.Remove(id)
	if err != nil {
		return err
	}
	defer p.abandon()
	if !whole {
		return nil
	}
	if v.opts.isReadOnly() {
		return errReadOnly
	}
	return p.finish()
}
