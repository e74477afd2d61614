package transfer

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxPartials bounds what a caller can have scoutd keep.
const maxPartials = 4 * MaxLanes

// A volumePartial is a large file on its way to the device or to the repos.
type volumePartial interface {
	write(runs []format.Run, data []byte) error
	mark(chunk int) error
	publish() error
	abandon()
}

// A chunked is a partial file on the device.
type chunked struct {
	*Volume
	entry      Entry
	dir, ino   format.Ino
	name, temp string
}

// Begin implements Tree.
func (v *Volume) Begin(e *Entry, stamp [stampSize]byte, chunks int) (Partial, error) {
	switch {
	case v.isReadOnly():
		return Partial{}, errReadOnly
	case chunks < 0 || chunks > maxChunks || e.kind() != format.Regular:
		return Partial{}, syscall.EINVAL
	case v.partials.count() >= maxPartials:
		return Partial{}, syscall.EMFILE
	}
	at, err := (&volumeCursor{Volume: v}).seek(e.Path)
	if err == nil {
		err = v.session.Copier().PermitReplace(v.ctx, at)
	}
	if err != nil {
		return Partial{}, err
	}
	p := &chunked{Volume: v, entry: *e, dir: at.Dir, name: at.Name, temp: tempName(at.Name)}
	left, err := p.leftover()
	if err != nil {
		return Partial{}, fmt.Errorf("look at its partial copy %s: %w", p.temp, err)
	}
	if v.Offline {
		if plan, err := v.planOffline(at.Dir, e, format.Use{Bytes: block}); err != nil {
			return Partial{}, err
		} else if plan != nil {
			return p.beginStream(plan, stamp, &left), nil
		}
	}
	note := newNote(stamp, chunks)
	if continues(left.Note, note) && left.Size == e.Size {
		p.ino, note = left.Ino, left.Note
	} else {
		p.ino, err = v.session.Copier().MakePartial(v.ctx, inode.Place{Dir: p.dir, Name: p.temp}, e.Size, note)
		if err != nil {
			return Partial{}, err
		}
	}
	return Partial{ID: v.partials.add(p), Done: note[len(stamp):]}, nil
}

// leftover describes what has the temporary name, if anything does that a copy could go on with.
// It has a note only if it is the user's.
func (p *chunked) leftover() (d fs.Description, err error) {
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
	found, err := p.client.Catalog.Copies.Assess(p.ctx, []format.Ino{d.Ino})
	if err != nil || len(found[0].Lost) > 0 {
		return fs.Description{}, err // the source is at hand, so no file need start life with a lost copy
	}
	return d, nil
}

func (p *chunked) write(runs []format.Run, data []byte) error {
	return eachAt(runs, data, func(data []byte, offset uint64) error {
		return p.session.Copier().WritePartial(p.ctx, p.ino, data, offset)
	})
}

func (p *chunked) mark(chunk int) error {
	return p.session.Copier().SetNote(p.ctx, p.ino, stampSize+max(chunk, 0), 1)
}

func (p *chunked) publish() error {
	return p.session.Copier().Publish(p.ctx, p.ino, inode.Place{Dir: p.dir, Name: p.temp}, p.name, p.entry.Mode, p.entry.meta())
}

func (*chunked) abandon() {}

// Write implements Tree.
func (v *Volume) Write(id uint64, runs []format.Run, data []byte) error {
	if v.isReadOnly() {
		return errReadOnly
	}
	p, err := v.partials.get(id)
	if err == nil {
		data, err = bytesOf(data, 0, runs)
	}
	if err != nil {
		return err
	}
	return p.write(runs, data)
}

// Mark implements Tree.
func (v *Volume) Mark(id uint64, chunk int) error {
	if v.isReadOnly() {
		return errReadOnly
	}
	p, err := v.partials.get(id)
	if err != nil {
		return err
	}
	return p.mark(chunk)
}

// End implements Tree.
func (v *Volume) End(id uint64, whole bool) error {
	p, err := v.partials.take(id)
	if err != nil {
		return err
	}
	defer p.abandon()
	if !whole {
		return nil
	}
	if v.isReadOnly() {
		return errReadOnly
	}
	return p.publish()
}
