package localtree

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errBusy = errors.New("another copy is writing it; to share the work, give both the same --job")

// A partialFile keeps its note past its end, since not every file system has xattrs.
type partialFile struct {
	tree.Entry
	dir, fd    int
	name, temp string
	// joined is set if another worker has begun the file, and will publish it.
	joined bool

	flushing sync.Mutex // guards flushErr
	flushErr error
}

func (p *partialFile) noteAt() uint64 { return tree.WholeBlocks(p.Size) }

// Begin implements tree.Tree.
func (l *Tree) Begin(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error) {
	parent, name := tree.Split(e.Path)
	dir, err := l.openDir(parent)
	if err != nil {
		return tree.Partial{}, err
	}
	l.noteWritten(dir)
	p, note := &partialFile{Entry: *e, dir: dir, name: name, temp: tree.PartialName(name)}, tree.NewNote(source, chunks)
	resumed, err := p.resume(note)
	if err == nil && !resumed {
		err = p.create(note)
	}
	if err != nil {
		unix.Close(dir)
		return tree.Partial{}, err
	}
	return tree.Partial{ID: l.partials.Add(p), Done: note[len(source):]}, nil
}

// Join implements tree.Tree.
func (l *Tree) Join(e *tree.Entry, source [tree.SourceHashSize]byte, chunks int) (tree.Partial, error) {
	parent, name := tree.Split(e.Path)
	dir, err := l.openDir(parent)
	if err != nil {
		return tree.Partial{}, err
	}
	p := &partialFile{Entry: *e, dir: dir, name: name, temp: tree.PartialName(name), joined: true}
	found, err := p.resume(tree.NewNote(source, chunks))
	if !found {
		unix.Close(dir)
		return tree.Partial{}, cmp.Or(err, tree.ErrReplaced)
	}
	return tree.Partial{ID: l.partials.Add(p)}, nil
}

// resume opens what an earlier run of this user left for the same source, and reads its note.
func (p *partialFile) resume(note []byte) (resumed bool, err error) {
	p.fd, err = unix.Openat(p.dir, p.temp, unix.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	for _, notOurs := range []error{unix.ENOENT, unix.ELOOP, unix.EISDIR, unix.ENXIO, unix.EACCES, unix.EPERM} {
		if errors.Is(err, notOurs) {
			return false, nil
		}
	}
	if err != nil {
		return false, fmt.Errorf("open its partial copy %s: %w", p.temp, err)
	}
	if resumed, err = p.readNote(note); !resumed {
		unix.Close(p.fd)
	}
	return resumed, err
}

// readNote replaces a fresh note with the stored one, if that is for the same copy. If it
// cannot be read, that is an error: the file would otherwise be thrown away.
func (p *partialFile) readNote(note []byte) (found bool, err error) {
	var st unix.Stat_t
	if err := cmp.Or(p.lock(), unix.Fstat(p.fd, &st)); err != nil {
		return false, err
	}
	ours := st.Mode&unix.S_IFMT == unix.S_IFREG && int(st.Uid) == os.Geteuid() && st.Nlink == 1
	if !ours || uint64(st.Size) != p.noteAt()+uint64(len(note)) {
		return false, nil
	}
	stored := make([]byte, len(note))
	if err := fullIO(unix.Pread, p.fd, stored, p.noteAt()); err != nil {
		return false, fmt.Errorf("read its partial copy %s: %w; run again, or remove that", p.temp, err)
	}
	if !tree.SameCopy(stored, note) {
		return false, nil
	}
	copy(note, stored)
	return true, nil
}

// The locks on these two bytes keep anyone from writing into a file that has been published.
const (
	// ownersByte is locked by the copy that has begun the file, and writes its note.
	ownersByte = iota
	// joinersByte is shared by the workers that have joined. Publishing takes it from them all.
	joinersByte
)

func (p *partialFile) lock() error {
	if p.joined {
		return p.lockByte(joinersByte, unix.F_RDLCK)
	}
	return p.lockByte(ownersByte, unix.F_WRLCK)
}

// lockByte succeeds in a file system that has no locks.
func (p *partialFile) lockByte(at int64, kind int16) error {
	err := unix.FcntlFlock(uintptr(p.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: at, Len: 1})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return errBusy
	}
	return nil
}

func (p *partialFile) create(note []byte) (err error) {
	if err := checkTemps(p.dir); err != nil {
		return err
	}
	if err := unix.Unlinkat(p.dir, p.temp, 0); err != nil && !errors.Is(err, unix.ENOENT) {
		return err
	}
	p.fd, err = unix.Openat(p.dir, p.temp, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	if err = p.lock(); err == nil {
		err = fullIO(unix.Pwrite, p.fd, note, p.noteAt())
	}
	if err != nil {
		unix.Close(p.fd)
	}
	return err
}

// Write implements tree.Tree.
func (l *Tree) Write(id uint64, runs []format.Run, data []byte) error {
	p, err := l.partials.Get(id)
	if err != nil {
		return err
	}
	return writeRuns(p.fd, runs, data)
}

// Mark implements tree.Tree.
func (l *Tree) Mark(id uint64, chunk int) error {
	p, err := l.partials.Get(id)
	if err != nil {
		return err
	}
	// The chunk is flushed first, or a power cut could keep the mark and lose the data.
	if err := p.flush(unix.Fdatasync); err != nil {
		return err
	}
	return fullIO(unix.Pwrite, p.fd, []byte{1}, p.noteAt()+tree.SourceHashSize+uint64(chunk))
}

// flush runs one at a time, and fails for good once it has failed. The kernel reports lost
// writes to only one caller, and they may be of another chunk, which must not be marked either.
func (p *partialFile) flush(datasync func(fd int) error) error {
	p.flushing.Lock()
	defer p.flushing.Unlock()
	if p.flushErr == nil {
		p.flushErr = datasync(p.fd)
	}
	return p.flushErr
}

// End implements tree.Tree.
func (l *Tree) End(id uint64, whole bool) error {
	p, err := l.partials.Remove(id)
	if err != nil {
		return err
	}
	switch {
	case whole && p.joined:
		err = p.flush(unix.Fdatasync)
	case whole:
		err = p.publish()
	}
	return cmp.Or(err, unix.Close(p.fd), unix.Close(p.dir))
}

// publish cuts off the note, and flushes the file before it gives it its name.
func (p *partialFile) publish() error {
	if err := p.lockByte(joinersByte, unix.F_WRLCK); err != nil {
		return err
	}
	if err := unix.Ftruncate(p.fd, int64(p.Size)); err != nil {
		return err
	}
	attrErr := setMeta(p.fd, &p.Entry)
	var held, named unix.Stat_t
	if err := cmp.Or(unix.Fsync(p.fd), unix.Fstat(p.fd, &held)); err != nil {
		return err
	}
	// Another copy may have put its own unfinished file under the temporary name.
	if unix.Fstatat(p.dir, p.temp, &named, unix.AT_SYMLINK_NOFOLLOW) != nil || named.Ino != held.Ino {
		return tree.ErrReplaced
	}
	return cmp.Or(unix.Renameat(p.dir, p.temp, p.dir, p.name), attrErr)
}
