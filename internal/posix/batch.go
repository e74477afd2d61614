package posix

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// batchStep is how many files share an operation, and so one change of their directory.
const batchStep = 32

// errSingly ends a step that must be done a file at a time: an operation does not see its own writes.
var errSingly = errors.New("the files depend on each other")

// Made is the outcome for one file of a batch.
type Made struct {
	Ino Ino
	Err error
}

// A birth is a file on its way into a directory.
type birth struct {
	*NewFile
	spec Spec // checked
	*Made
	// parts, if set, are whole copies that stand in for Data.
	parts []format.Part
	// note, if set, is the value of PartialXattr.
	note []byte
	// replaced had the name, and unfinished needs more steps to free.
	replaced, unfinished Ino
}

// MakeBatch makes files of any type in one directory, in order. Each appears
// whole or not at all, and a failure of one spares the others.
func (fs *FS) MakeBatch(ctx context.Context, who Caller, dir Ino, files []NewFile) []Made {
	made, step, size := make([]Made, len(files)), make([]birth, 0, min(len(files), batchStep)), 0
	for i := range files {
		b := birth{NewFile: &files[i], Made: &made[i]}
		b.Err = fs.conceive(ctx, &b)
		if b.Err != nil {
			continue
		}
		weight := b.weight()
		if len(step) == batchStep || size+weight > MaxIO || slices.ContainsFunc(step, func(o birth) bool { return o.Name == b.Name }) {
			fs.deliver(ctx, who, dir, step)
			step, size = step[:0], 0
		}
		step, size = append(step, b), size+weight
	}
	fs.deliver(ctx, who, dir, step)
	fs.node.Outdate(dir)
	return made
}

// conceive checks a file, and gives it a number unless it has one.
func (fs *FS) conceive(ctx context.Context, b *birth) error {
	b.spec = b.Spec
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := b.check(&b.spec); err != nil || b.Ino != 0 {
		return err
	}
	number, err := fs.node.Number(b.spec.Mode&syscall.S_IFMT == syscall.S_IFDIR)
	b.Ino = Ino(number)
	return err
}

// deliver makes some files in one operation or, if that fails, in one each.
func (fs *FS) deliver(ctx context.Context, who Caller, dir Ino, step []birth) {
	if len(step) == 0 {
		return
	}
	err := fs.do(ctx, node.Adding, func(o op) error { return o.makeAll(who, dir, step) })
	switch b := &step[0]; {
	case err != nil && len(step) > 1:
		for i := range step {
			fs.deliver(ctx, who, dir, step[i:i+1])
		}
	case err != nil:
		*b.Made = Made{Err: err}
	case b.replaced != 0:
		fs.node.OutdateNames(b.replaced)
		fs.node.Outdate(b.replaced)
		b.Err = fs.finishAfter(ctx, b.unfinished, nil)
	}
}

func (o op) makeAll(who Caller, dir Ino, step []birth) error {
	if err := o.lockOwnObjects(step[0].parts); err != nil {
		return err
	}
	d, err := o.writableDirectory(who, dir)
	if err != nil {
		return err
	}
	for i := range step { // before the index lock, which is the last in order
		if err := o.Lock(inodeKey(step[i].Ino), lock.Write); err != nil {
			return err
		}
	}
	now, in := time.Now(), new(inode)
	for i := range step {
		b := &step[i]
		pos, err := d.vacate(who, b, len(step) == 1, now)
		if err == nil {
			err = d.bear(in, who, b, pos, now)
		}
		if err != nil {
			return err
		}
	}
	return d.changed(now)
}

func (o op) writableDirectory(who Caller, dir Ino) (directory, error) {
	d, err := o.directory(dir, lock.Write)
	if err == nil && who.UID != 0 {
		err = o.fs.access(o.Tx, who, d.inode, MayWrite|MayExecute)
	}
	return d, err
}

// vacate frees a name, and returns the position that it will have.
func (d directory) vacate(who Caller, b *birth, alone bool, now time.Time) (pos uint64, err error) {
	b.replaced, b.unfinished = 0, 0
	if err := d.op.permit(d.inode, b.spec.rights()); err != nil {
		return 0, err
	}
	switch err := d.checkAbsent(b.Name); {
	case !b.Replace || !errors.Is(err, syscall.EEXIST):
		return uint64(b.Ino), err
	case !alone:
		return 0, errSingly
	}
	e, victim, err := d.child(b.Name, lock.Write)
	if err == nil {
		err = d.checkVictim(who, b.Name, victim, false)
	}
	if err == nil {
		err = d.op.LockNames(victim.ino)
	}
	if err != nil {
		return 0, err
	}
	d.remove(e)
	b.replaced = victim.ino
	b.unfinished, err = d.dropLink(victim, e, now)
	return e.Pos, err
}

// bear writes a new inode, which it builds in in, and its name. The caller stores the directory.
func (d directory) bear(in *inode, who Caller, b *birth, pos uint64, now time.Time) error {
	o := d.op
	if err := d.initInode(in, who, b.Ino, b.spec, now); err != nil {
		return err
	}
	if err := o.dress(who, in, b); err != nil {
		return err
	}
	in.Nlink = 1
	switch in.Type() {
	case format.Directory:
		in.Nlink = 2
		if d.Nlink >= maxLinks {
			return syscall.EMLINK
		}
	case format.Regular:
		if err := o.fillNew(in, b); err != nil {
			return err
		}
	}
	d.add(Dirent{Name: b.Name, Ino: in.ino, Type: in.Type(), Pos: pos})
	return o.changed(in, now)
}

// dress gives a new inode the attributes that its maker asked for, and may have.
func (o op) dress(who Caller, in *inode, b *birth) error {
	if t := in.Type(); (t == syscall.S_IFCHR || t == syscall.S_IFBLK) && !who.capable(unix.CAP_MKNOD, in) {
		return syscall.EPERM
	}
	if b.note != nil {
		defer o.putXattr(in, PartialXattr, b.note)
	}
	if b.Meta == nil {
		if in.Type() != format.Directory && !who.mayKeepSetGID(in) {
			in.Mode &^= syscall.S_ISGID
		}
		return nil
	}
	var inherited []string
	if in.Flags&format.FlagXattrs != 0 {
		inherited = aclNames
	}
	return o.setMeta(who, in, b.spec.Mode, b.Meta, inherited)
}

// fillNew gives a new regular file its first version.
func (o op) fillNew(in *inode, b *birth) error {
	in.DataVersion, in.Size = 1, b.size()
	if b.parts != nil {
		return o.addStored(in, b.parts)
	}
	data := b.Data
	for _, r := range b.runs() {
		for at := r.Offset; at < r.End(); at += MaxIO {
			n := min(r.End()-at, MaxIO)
			if err := o.writeNew(in, data[:n], at); err != nil {
				return err
			}
			data = data[n:]
		}
	}
	return o.reindex(in, format.ZoneData, &in.DataSeq)
}

// writeNew writes up to MaxIO bytes, from the start of a block, where a file is known to have a hole.
func (o op) writeNew(in *inode, p []byte, offset uint64) error {
	m := &mapping{op: o, in: in, start: offset / blockSize, end: blocksTo(offset + uint64(len(p)))}
	pieces, err := m.allocate(hole)
	if err != nil {
		return err
	}
	for i, e := range pieces {
		if err := o.writePiece(e, p, offset); err != nil {
			return err
		}
		pieces[i].State = format.Written
	}
	m.replace(pieces)
	return nil
}
