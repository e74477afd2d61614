package devhold

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// The kernel does not show which descriptor was opened with O_EXCL. So Scout marks
// its own with a lock on one byte, far past the end of any device. Such a lock
// belongs to the open file description, and lasts exactly as long as the hold.
// The byte is chosen by the device's number, so the mark also says which device it is.
const markBase = 1 << 62

func (d device) mark(lockType int16) unix.Flock_t {
	return unix.Flock_t{Type: lockType, Start: markBase + int64(d.number), Len: 1}
}

// isMarked reports whether a Scout process holds the device through the same device node, in whichever namespaces.
func (d device) isMarked() bool {
	file, err := os.Open(d.path)
	if err != nil {
		return false
	}
	defer file.Close()
	mark := d.mark(unix.F_WRLCK)
	err = unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &mark)
	return err == nil && mark.Type != unix.F_UNLCK && mark.Start == d.mark(0).Start
}

// copyFromHolder returns the marked descriptor of some process, or nil if none can be had.
func (d device) copyFromHolder() *os.File {
	for _, pid := range numbersIn("/proc") {
		for _, fd := range numbersIn(fmt.Sprintf("/proc/%d/fd", pid)) {
			if !d.isMarkedAt(strconv.Itoa(pid), fd) {
				continue
			}
			if file := d.copyDescriptor(pid, fd); file != nil {
				return file
			}
		}
	}
	return nil
}

// isMarkedAt looks only at /proc. A stat of the descriptor could hang on a frozen mount.
func (d device) isMarkedAt(pid string, fd int) bool {
	target, err := os.Readlink(fmt.Sprintf("/proc/%s/fd/%d", pid, fd))
	if err != nil || target != d.path && !strings.HasPrefix(target, "/dev/") {
		return false
	}
	info, err := os.ReadFile(fmt.Sprintf("/proc/%s/fdinfo/%d", pid, fd))
	at := d.mark(0).Start
	return err == nil && strings.Contains(string(info), fmt.Sprintf(" %d %d\n", at, at))
}

func (d device) copyDescriptor(pid, fd int) *os.File {
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return nil
	}
	defer unix.Close(pidfd)
	copied, err := unix.PidfdGetfd(pidfd, fd, 0)
	if err != nil {
		return nil
	}
	// Either number may have been reused since it was looked at.
	if !d.isMarkedAt("self", copied) {
		unix.Close(copied)
		return nil
	}
	return os.NewFile(uintptr(copied), d.path)
}

// numbersIn returns the names in a folder of /proc that are numbers; none if it cannot be read.
func numbersIn(dir string) (numbers []int) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if n, err := strconv.Atoi(entry.Name()); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers
}
