package election

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/process"
)

const (
	recordSize = 512
	maxRecords = 4096
)

var errRegistryFull = errors.New("every seat in the state folder is taken")

// A registration is one coordinator's presence in a state folder: a locked record of the
// registry file, which holds its process ID.
//
// Whoever runs etcd also locks the host file, from byte 0 to its record's number. So the
// lock itself says who holds it, and there is no moment at which a stale record could get
// the wrong process killed. These are OFD locks, which end with their process but also
// exclude other coordinators within it.
type registration struct {
	dir    stateDir
	file   *os.File
	number int64
}

// register fails with fs.ErrNotExist or errRegistryFull if it meets the last user of
// the folder on its way out; a later try succeeds.
func register(dir stateDir, self process.ID) (*registration, error) {
	f, err := os.OpenFile(dir.path(registryFile), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	r := &registration{dir: dir, file: f}
	if err := r.lockFreeRecord(self); err != nil {
		unlockAndClose(f)
		return nil, err
	}
	return r, nil
}

func (r *registration) lockFreeRecord(self process.ID) error {
	for ; r.number < maxRecords; r.number++ {
		got, err := tryLock(r.file, r.number*recordSize, recordSize)
		if err != nil {
			return err
		}
		if !got {
			continue
		}
		if !isAtPath(r.file) {
			// The last user removed the file between its opening and this lock. Others
			// would not find a record in it.
			return fs.ErrNotExist
		}
		_, err = r.file.WriteAt(self.Encode(), r.number*recordSize)
		return err
	}
	return errRegistryFull
}

// tryLockHost returns the locked host file, or nil if another coordinator has it.
func (r *registration) tryLockHost() (*os.File, error) {
	f, err := os.OpenFile(r.dir.path(hostFile), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if got, err := tryLock(f, 0, r.number+1); !got {
		f.Close()
		return nil, err
	}
	return f, nil
}

// host returns the process that has the host file locked, if any.
func (r *registration) host() (process.ID, bool) {
	f, err := os.Open(r.dir.path(hostFile))
	if err != nil {
		return process.ID{}, false
	}
	defer f.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK, Len: 1}
	if unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
		return process.ID{}, false
	}
	record := make([]byte, recordSize)
	n, _ := r.file.ReadAt(record, (lock.Len-1)*recordSize) // the last record is short
	id, err := process.Decode(record[:n])
	return id, err == nil
}

// unregister gives up the record. The last to leave clears the folder.
func (r *registration) unregister() error {
	defer unlockAndClose(r.file)
	// Unlocking first lets one of two who leave together find itself the last.
	unlock(r.file)
	if last, err := tryLock(r.file, 0, 0); !last || !isAtPath(r.file) {
		return err
	}
	err := errors.Join(r.dir.wipe(), os.RemoveAll(r.dir.path(hostFile)), os.RemoveAll(r.file.Name()))
	_ = os.Remove(string(r.dir)) // a newcomer may be in it already
	return err
}

// tryLock locks a range without waiting. A length of 0 has no end.
func tryLock(f *os.File, start, length int64) (bool, error) {
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: length})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("lock %s: %w", f.Name(), err)
	}
	return true, nil
}

func unlock(f *os.File) {
	_ = unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}) // closing unlocks too
}

// unlockAndClose unlocks before it closes, since a child that is just being started
// shares the descriptor.
func unlockAndClose(f *os.File) {
	unlock(f)
	f.Close()
}

// isAtPath reports whether f is still the file at its path.
func isAtPath(f *os.File) bool {
	opened, err := f.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(f.Name())
	return err == nil && os.SameFile(opened, named)
}
