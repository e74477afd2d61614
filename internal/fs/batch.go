package fs

import (
	"context"
	"errors"
	"iter"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// batchStep is how many files share an operation, and so one change of their directory.
const batchStep = 32

// errNotAlone ends a step that must be done a file at a time: an operation does not see its own writes.
var errNotAlone = errors.New("the files depend on each other")

// MakeResult is the outcome for one file of a batch.
type MakeResult struct {
	Ino format.Ino
	Err error
}

// A pendingFile is a file on its way into a directory.
type pendingFile struct {
	*NewFile
	spec Spec // checked
	*MakeResult
	// parts, if set, are whole copies that stand in for Data.
	parts []format.Part
	// note, if set, is the value of PartialXattr.
	note []byte
	// later is the files of the batch that follow this one.
	later []NewFile
	// replaced had the name, and unfinished needs more steps to free.
	replaced, unfinished format.Ino
}

// MakeBatch makes files of any type in one directory, several times faster than
// a call for each, and returns their outcomes in order. Each file appears with
// its contents and attributes or not at all, also across a crash, and a failure
// of one spares the others. It gives EPERM for an owner, a device or an xattr
// that the caller could not set.
func (s Session) MakeBatch(ctx context.Context, dir format.Ino, files []NewFile) []MakeResult {
	made, step, size := make([]MakeResult, len(files)), make([]pendingFile, 0, min(len(files), batchStep)), 0
	for i := range files {
		b := pendingFile{NewFile: &files[i], MakeResult: &made[i], later: files[i+1:]}
		b.Err = validate(ctx, s, &b)
		if b.Err != nil {
			continue
		}
		weight := b.weight()
		if len(step) == batchStep || size+weight > inode.MaxIO || slices.ContainsFunc(step, func(o pendingFile) bool { return o.Name == b.Name }) {
			createStep(ctx, s, dir, step)
			step, size = step[:0], 0
		}
		step, size = append(step, b), size+weight
	}
	createStep(ctx, s, dir, step)
	s.invalidate(dir)
	return made
}

// validate checks a file, and gives it a number unless it has one.
func validate(ctx context.Context, s Session, b *pendingFile) error {
	b.spec = b.Spec
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := b.check(&b.spec); err != nil || b.Ino != 0 {
		return err
	}
	number, err := s.number(b.spec.Mode&syscall.S_IFMT == syscall.S_IFDIR)
	b.Ino = format.Ino(number)
	return err
}

// createStep makes some files in one operation or, if that fails, in one each.
func createStep(ctx context.Context, s Session, dir format.Ino, step []pendingFile) {
	if len(step) == 0 {
		return
	}
	err := s.store.DoAs(ctx, s.actor, node.Adding, func(o inode.Op) error { return createAll(o, s.actor.Caller, dir, step) })
	switch b := &step[0]; {
	case err != nil && len(step) > 1:
		for i := range step {
			createStep(ctx, s, dir, step[i:i+1])
		}
	case err != nil:
		*b.MakeResult = MakeResult{Err: err}
	case b.replaced != 0:
		s.invalidateNames(b.replaced)
		b.Err = s.files.finishAfter(ctx, b.unfinished, nil)
	}
}

func createAll(o inode.Op, who inode.Caller, dir format.Ino, step []pendingFile) error {
	if err := copies.LockOwnObjects(o, step[0].parts); err != nil {
		return err
	}
	d, err := writableDirectory(o, who, dir)
	if err != nil {
		return err
	}
	if d.Holding != nil {
		d.Upcoming = namesOf(step[0].later)
	}
	for i := range step { // before the index lock, which is the last in order
		if err := o.Lock(inode.Key(step[i].Ino), lock.Write); err != nil {
			return err
		}
	}
	now, in := time.Now(), new(inode.Inode)
	for i := range step {
		b := &step[i]
		pos, err := vacateName(d, who, b, len(step) == 1, now)
		if err == nil {
			err = createOne(d, in, who, b, pos, now)
		}
		if err != nil {
			return err
		}
	}
	return d.SaveChanged(now)
}

func namesOf(files []NewFile) iter.Seq[string] {
	return func(yield func(string) bool) {
		for i := 0; i < len(files) && yield(files[i].Name); i++ {
		}
	}
}

func writableDirectory(o inode.Op, who inode.Caller, dir format.Ino) (inode.Directory, error) {
	d, err := inode.LoadSharedDirectory(o, dir, sharing.Change)
	if err == nil && who.UID != 0 {
		err = o.Store.CheckAccess(o.Tx, who, d.Inode, inode.MayWrite|inode.MayExecute)
	}
	return d, err
}

// vacateName makes sure that a name is free, and returns the position that it will have.
func vacateName(d inode.Directory, who inode.Caller, b *pendingFile, alone bool, now time.Time) (pos uint64, err error) {
	b.replaced, b.unfinished = 0, 0
	if err := d.Op.Permit(d.Inode, b.spec.rights()); err != nil {
		return 0, err
	}
	switch err := d.CheckAbsent(b.Name); {
	case !b.Replace || !errors.Is(err, syscall.EEXIST):
		return uint64(b.Ino), err
	case !alone:
		return 0, errNotAlone
	case d.Holding != nil:
		return 0, sharing.ErrUnshared
	}
	e, victim, err := d.Child(b.Name, lock.Write)
	if err == nil {
		err = checkRemovable(d, who, b.Name, victim, false)
	}
	if err == nil {
		err = d.Op.LockNames(victim.Ino)
	}
	if err != nil {
		return 0, err
	}
	d.Remove(e, victim, format.Replaced)
	b.replaced = victim.Ino
	b.unfinished, err = dropLink(d, victim, e, now)
	return e.Pos, err
}

// createOne writes a new inode, which it builds in in, and its name. The caller stores the directory.
func createOne(d inode.Directory, in *inode.Inode, who inode.Caller, b *pendingFile, pos uint64, now time.Time) error {
	o := d.Op
	if err := initInode(d, in, who, b.Ino, b.spec, now); err != nil {
		return err
	}
	if err := applyMeta(o, who, in, b); err != nil {
		return err
	}
	in.Nlink = 1
	switch in.Type() {
	case format.Directory:
		in.Nlink = 2
		if d.Nlink >= inode.MaxLinks {
			return syscall.EMLINK
		}
	case format.Regular:
		if err := fillNew(o, in, b); err != nil {
			return err
		}
	}
	d.Add(format.Dirent{Name: b.Name, Ino: in.Ino, Type: in.Type(), Pos: pos})
	return o.SaveChanged(in, now)
}

// applyMeta gives a new inode the attributes that its maker asked for, and may have.
func applyMeta(o inode.Op, who inode.Caller, in *inode.Inode, b *pendingFile) error {
	if err := perm.CheckDevice(who, in); err != nil {
		return err
	}
	if b.note != nil {
		defer o.PutXattr(in, inode.PartialXattr, b.note)
	}
	if b.Meta == nil {
		if in.Type() != format.Directory && !who.MayKeepSetGID(in) {
			in.Mode &^= syscall.S_ISGID
		}
		return nil
	}
	var inherited []string
	if in.Flags&format.FlagXattrs != 0 {
		inherited = aclNames
	}
	return setMeta(o, who, in, b.spec.Mode, b.Meta, inherited)
}

// fillNew gives a new regular file its first version.
func fillNew(o inode.Op, in *inode.Inode, b *pendingFile) error {
	in.DataVersion, in.Size = 1, b.size()
	if b.parts != nil {
		return copies.AddStored(o, in, b.parts)
	}
	data := b.Data
	for _, r := range b.runs() {
		for at := r.Offset; at < r.End(); at += inode.MaxIO {
			n := min(r.End()-at, inode.MaxIO)
			if err := filedata.WriteNew(o, in, data[:n], at); err != nil {
				return err
			}
			data = data[n:]
		}
	}
	return o.Reindex(in, format.ZoneData, &in.DataSeq)
}
