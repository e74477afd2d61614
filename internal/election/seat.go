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
	seatSize = 512
	maxSeats = 4096
)

var errNoSeat = errors.New("every seat in the state folder is taken")

// A seat is one coordinator's presence in a state folder: a locked range of the
// seats file, which holds its process ID.
//
// Whoever runs etcd also locks the host file, from byte 0 to its seat number.
// So the lock itself says who holds it, and there is no moment at which a stale
// record could get the wrong process killed. These are OFD locks, which end
// with their process but also exclude others within it.
type seat struct {
	dir    stateDir
	file   *os.File
	number int64
}

// takeSeat fails with fs.ErrNotExist or errNoSeat if it meets the last user of
// the folder on its way out; a later try succeeds.
func takeSeat(dir stateDir, self process.ID) (*seat, error) {
	f, err := os.OpenFile(dir.path(seatsFile), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	s := &seat{dir: dir, file: f}
	if err := s.occupy(self); err != nil {
		release(f)
		return nil, err
	}
	return s, nil
}

func (s *seat) occupy(self process.ID) error {
	for ; s.number < maxSeats; s.number++ {
		got, err := tryLock(s.file, s.number*seatSize, seatSize)
		if err != nil {
			return err
		}
		if !got {
			continue
		}
		if !linked(s.file) {
			return fs.ErrNotExist
		}
		_, err = s.file.WriteAt(self.Encode(), s.number*seatSize)
		return err
	}
	return errNoSeat
}

// tryHost returns the locked host file, or nil if another coordinator has it.
func (s *seat) tryHost() (*os.File, error) {
	f, err := os.OpenFile(s.dir.path(hostFile), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if got, err := tryLock(f, 0, s.number+1); !got {
		f.Close()
		return nil, err
	}
	return f, nil
}

// host returns the process that has the host file locked, if any.
func (s *seat) host() (process.ID, bool) {
	f, err := os.Open(s.dir.path(hostFile))
	if err != nil {
		return process.ID{}, false
	}
	defer f.Close()
	lock := unix.Flock_t{Type: unix.F_WRLCK, Len: 1}
	if unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock) != nil || lock.Type == unix.F_UNLCK {
		return process.ID{}, false
	}
	record := make([]byte, seatSize)
	n, _ := s.file.ReadAt(record, (lock.Len-1)*seatSize) // the last record is short
	id, err := process.Decode(record[:n])
	return id, err == nil
}

// leave gives up the seat. The last to leave clears the folder.
func (s *seat) leave() error {
	defer release(s.file)
	// Unlocking first lets one of two who leave together find itself the last.
	unlock(s.file)
	if last, err := tryLock(s.file, 0, 0); !last || !linked(s.file) {
		return err
	}
	err := errors.Join(s.dir.wipe(), os.RemoveAll(s.dir.path(hostFile)), os.RemoveAll(s.file.Name()))
	_ = os.Remove(string(s.dir)) // a newcomer may be in it already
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

// release unlocks before it closes, since a child that is just being started
// shares the descriptor.
func release(f *os.File) {
	unlock(f)
	f.Close()
}

// linked reports whether f is still the file at its path.
func linked(f *os.File) bool {
	opened, err := f.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(f.Name())
	return err == nil && os.SameFile(opened, named)
}
