package proc

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/inode"
)

// procStatus is the fields of /proc/PID/status.
type procStatus map[string]string

// status is empty for a thread that has gone, or is in another PID namespace.
func (t Thread) status() procStatus {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", t))
	fields := procStatus{}
	for line := range strings.Lines(string(text)) {
		if name, value, ok := strings.Cut(line, ":"); ok {
			fields[name] = strings.TrimSpace(value)
		}
	}
	return fields
}

func (s procStatus) mask(name string) uint64 {
	bits, _ := strconv.ParseUint(s[name], 16, 64)
	return bits
}

// InGroup implements inode.Credentials.
func (t Thread) InGroup(gid uint32) bool {
	return slices.Contains(strings.Fields(t.status()["Groups"]), strconv.FormatUint(uint64(gid), 10))
}

// Capable implements inode.Credentials.
func (t Thread) Capable(capability int) bool { return t.status().mask("CapEff")&(1<<capability) != 0 }

var _ inode.Confined = Thread(0)

// Reaches implements inode.Confined.
func (t Thread) Reaches(uid, gid uint32) bool {
	return t.maps("uid_map", uid) && t.maps("gid_map", gid)
}

// maps reports whether the thread's user namespace has an id of ours.
func (t Thread) maps(file string, id uint32) bool {
	theirs, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", t, file))
	// The map of our own namespace is in its parent's ids, and that of any other in ours.
	if ours, _ := os.ReadFile("/proc/self/" + file); err == nil && bytes.Equal(theirs, ours) {
		return true
	}
	for line := range strings.Lines(string(theirs)) {
		var inside, first, count uint32
		if _, err := fmt.Sscan(line, &inside, &first, &count); err == nil && id >= first && id-first < count {
			return true
		}
	}
	return false
}

// harmless is the signals that do not end a process which leaves them to the default.
const harmless = 1<<(syscall.SIGCHLD-1) | 1<<(syscall.SIGCONT-1) | 1<<(syscall.SIGURG-1) | 1<<(syscall.SIGWINCH-1) |
	1<<(syscall.SIGSTOP-1) | 1<<(syscall.SIGTSTP-1) | 1<<(syscall.SIGTTIN-1) | 1<<(syscall.SIGTTOU-1)

// IsDying reports whether a signal is about to end the thread, or nothing can be told of it.
func (t Thread) IsDying() bool {
	s := t.status()
	pending := s.mask("SigPnd") | s.mask("ShdPnd")
	return len(s) == 0 || pending&^(s.mask("SigBlk")|s.mask("SigIgn")|s.mask("SigCgt")|harmless) != 0
}

// WaitsWithSignal reports whether the thread is asleep although it has a signal to handle.
func (t Thread) WaitsWithSignal() bool {
	s := t.status()
	pending := s.mask("SigPnd") | s.mask("ShdPnd")
	return pending&^s.mask("SigBlk") != 0 && strings.HasPrefix(s["State"], string(blocked))
}
