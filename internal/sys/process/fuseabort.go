package process

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A FUSE daemon that is killed inside a notification, while that waits for one
// of its own requests, cannot exit until its connection is aborted. Connection
// numbers are reused, so none is recorded. The daemon instead keeps its
// connection's abort file open, and whoever finishes it off writes through that
// descriptor, which can never come to mean another connection.
const abortFiles = "/sys/fs/fuse/connections/*/abort"

// AbortMountsIfExiting lets the process exit if it has been killed and waits for a mount
// that it serves. It does nothing to a process that is not already exiting.
func (id ID) AbortMountsIfExiting() {
	if id.State() == Alive && exiting(id.PID) {
		abortMounts(id.PID, abortFiles, func() bool { return id.State() == Alive })
	}
}

// AbortMountIfDaemonExiting is AbortMountsIfExiting for whichever process holds an
// abort file open.
func AbortMountIfDaemonExiting(abortFile string) {
	entries, _ := os.ReadDir("/proc") // without it there is nobody to find
	for _, entry := range entries {
		if pid, err := strconv.Atoi(entry.Name()); err == nil && exiting(pid) {
			abortMounts(pid, abortFile, func() bool { return exiting(pid) })
		}
	}
}

// exiting reports whether a process's main thread has ended or has been told to.
func exiting(pid int) bool {
	name := strconv.Itoa(pid)
	if st, err := readStat(name); err != nil || st.state == 'Z' {
		return err == nil
	}
	for _, label := range []string{"SigPnd:", "ShdPnd:"} {
		for _, text := range procLine("/proc/"+name+"/status", label) {
			if mask, err := strconv.ParseUint(text, 16, 64); err == nil && mask&(1<<(unix.SIGKILL-1)) != 0 {
				return true
			}
		}
	}
	return false
}

// abortMounts writes to the abort files that a process holds open. Its main
// thread may have gone, so descriptors are found through all that are left.
func abortMounts(pid int, pattern string, same func() bool) {
	links, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/fd/*", pid)) // the pattern is well formed
	for _, link := range links {
		if !leadsTo(link, pattern) {
			continue
		}
		f, err := os.OpenFile(link, os.O_WRONLY, 0)
		if err != nil {
			continue
		}
		// The descriptor or the pid may have been reused before the file was opened.
		if leadsTo(fmt.Sprint("/proc/self/fd/", f.Fd()), pattern) && same() {
			_, _ = f.WriteString("1") // the caller sees whether the process exits
		}
		f.Close()
	}
}

func leadsTo(link, pattern string) bool {
	target, err := os.Readlink(link)
	match, _ := filepath.Match(pattern, strings.TrimSuffix(target, " (deleted)"))
	return err == nil && match
}
