package restat

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const (
	// lookEvery is how often the kernel's attributes are looked at while a stat has not returned.
	lookEvery = 200 * time.Microsecond
	// handleType is FILEID_INO64_GEN: a node id, its high half first, and a generation.
	handleType = 0x81
	// unmappedID is shown for an owner that the user namespace lacks.
	unmappedID = 65534
)

// Serve is the helper process. It returns when its input ends.
func Serve(input io.Reader, output io.Writer) {
	// A service manager signals all of a service's processes at once.
	signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	aliases := &aliasLookups{waiting: map[uint64]chan lookup{}}
	var mu sync.Mutex
	jobs := bufio.NewReader(input)
	send := func(r report) {
		mu.Lock()
		defer mu.Unlock()
		_ = writeReport(output, r) // fails only once the daemon has gone
	}
	for {
		j, err := readJob(jobs)
		if err != nil {
			return
		}
		go func() {
			outcome := j.run(aliases, func() { send(report{ID: j.ID, Outcome: Applied}) })
			send(report{ID: j.ID, Outcome: outcome, Finished: true})
		}()
	}
}

// run calls applied if the kernel shows the attributes before the stat has returned.
// It keeps nothing open afterwards, which would keep the mount busy.
func (j job) run(aliases *aliasLookups, applied func()) Outcome {
	fd, err := j.open(aliases)
	if errors.Is(err, errBlocked) {
		return Blocked
	}
	if err != nil {
		return Unreachable
	}
	defer unix.Close(fd)
	returned := make(chan struct{})
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for {
			select {
			case <-returned:
				return
			case <-time.After(lookEvery):
			}
			if j.isShown(fd) {
				applied()
				return
			}
		}
	})
	_, _ = stat(fd, unix.AT_STATX_FORCE_SYNC) // Only its effect on the kernel counts.
	close(returned)
	watcher.Wait()
	if j.isShown(fd) {
		return Applied
	}
	return Discarded
}

func (j job) isShown(fd int) bool {
	st, err := stat(fd, unix.AT_STATX_DONT_SYNC)
	sameID := func(shown, want uint32) bool { return shown == want || shown == unmappedID }
	return err == nil && st.Size == j.Attrs.Size && uint32(st.Mode) == j.Attrs.Mode && sameID(st.Uid, j.Attrs.UID) && sameID(st.Gid, j.Attrs.GID)
}

func stat(fd, sync int) (st unix.Statx_t, err error) {
	err = unix.Statx(fd, "", unix.AT_EMPTY_PATH|sync, unix.STATX_BASIC_STATS, &st)
	return st, err
}

func (j job) open(aliases *aliasLookups) (int, error) {
	dir, ino, err := j.Mount.open()
	if err != nil || ino == j.Attrs.Ino {
		return dir, err
	}
	defer unix.Close(dir)
	const flags = unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC
	fd, err := openByHandle(dir, j.Attrs.Ino, flags)
	// An alias would move a directory, of which the kernel keeps only one name.
	if err != nil && j.Attrs.Mode&unix.S_IFMT != unix.S_IFDIR {
		return aliases.open(dir, j.Attrs.Ino, flags)
	}
	return fd, err
}

// openByHandle needs CAP_DAC_READ_SEARCH.
func openByHandle(dir int, ino uint64, flags int) (int, error) {
	mount, err := unix.Openat(dir, ".", unix.O_RDONLY|unix.O_CLOEXEC, 0) // O_PATH will not do
	if err != nil {
		return -1, err
	}
	defer unix.Close(mount)
	handle := make([]byte, 12)
	binary.NativeEndian.PutUint32(handle, uint32(ino>>32))
	binary.NativeEndian.PutUint32(handle[4:], uint32(ino))
	return unix.OpenByHandleAt(mount, unix.NewFileHandle(handleType, handle), flags)
}

// open returns a directory of the file system, and its inode number.
func (m Mount) open() (fd int, ino uint64, err error) {
	if fd, ino, err = m.openAt(m.Dir); err == nil {
		return fd, ino, nil
	}
	mounts, err := mountinfo.GetMounts(func(i *mountinfo.Info) (skip, stop bool) {
		return uint32(i.Major) != m.Major || uint32(i.Minor) != m.Minor, false
	})
	if err != nil {
		return -1, 0, err
	}
	for _, other := range mounts {
		if fd, ino, err = m.openAt(other.Mountpoint); err == nil {
			return fd, ino, nil
		}
	}
	return -1, 0, errNotMounted
}

var errNotMounted = errors.New("the file system is not mounted there")

func (m Mount) openAt(dir string) (fd int, ino uint64, err error) {
	fd, err = unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, 0, err
	}
	st, err := stat(fd, unix.AT_STATX_DONT_SYNC)
	if err != nil || st.Dev_major != m.Major || st.Dev_minor != m.Minor {
		unix.Close(fd)
		return -1, 0, errNotMounted
	}
	return fd, st.Ino, nil
}
