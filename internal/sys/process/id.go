// Package process names a process so that another can later tell whether it is
// dead, and end it.
//
// A pid alone will not do: pids are reused, and mean nothing in another PID
// namespace or after a reboot. An ID adds the boot, the namespace and the start
// time. Callers hand on a dead process's locks and space, so every doubt is
// reported as Unknown, never as Dead.
package process

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// ID identifies one process among all hosts and boots.
type ID struct {
	Host         string // shown to people; it does not tell hosts apart
	Machine      string // empty if the host has no machine id
	Boot         string // the kernel's boot id
	PIDNamespace uint64 // the inode of /proc/self/ns/pid
	PID          int
	Start        uint64 // clock ticks since boot; 0 if a time namespace hides it
}

const (
	encodingVersion = 1
	fixedSize       = 1 + 8 + 4 + 8
	maxText         = 64 // the longest host name that Linux allows
)

var errMalformed = errors.New("malformed process identity")

// Self returns the ID of the calling process. It never changes.
func Self() (ID, error) { return self() }

var self = sync.OnceValues(func() (ID, error) {
	id, err := identify()
	if err != nil {
		return ID{}, fmt.Errorf("identify this process (is /proc mounted?): %w", err)
	}
	return id, nil
})

func identify() (ID, error) {
	host, err := os.Hostname()
	if err != nil {
		return ID{}, err
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return ID{}, err
	}
	var namespace unix.Stat_t
	if err := unix.Stat("/proc/self/ns/pid", &namespace); err != nil {
		return ID{}, fmt.Errorf("stat /proc/self/ns/pid: %w", err)
	}
	st, err := readStat("self")
	if err != nil {
		return ID{}, err
	}
	id := ID{
		Host:         clip(host),
		Machine:      clip(machineID()),
		Boot:         clip(strings.TrimSpace(string(boot))),
		PIDNamespace: namespace.Ino,
		PID:          os.Getpid(),
	}
	if !clockShifted() {
		id.Start = st.start
	}
	return id, nil
}

func machineID() string {
	for _, path := range []string{"/etc/machine-id", "/var/lib/dbus/machine-id"} {
		text, err := os.ReadFile(path)
		if id := strings.TrimSpace(string(text)); err == nil && id != "" {
			return id
		}
	}
	return ""
}

func clip(s string) string { return s[:min(len(s), maxText)] }

// String describes the process for a message.
func (id ID) String() string { return fmt.Sprintf("process %d on %s", id.PID, id.Host) }

// Encode returns at most 216 bytes: a version byte; the namespace, pid and
// start time, little-endian; then host, machine and boot, each after a length
// byte and cut to 64 bytes.
func (id ID) Encode() []byte {
	b := []byte{encodingVersion}
	b = binary.LittleEndian.AppendUint64(b, id.PIDNamespace)
	b = binary.LittleEndian.AppendUint32(b, uint32(id.PID))
	b = binary.LittleEndian.AppendUint64(b, id.Start)
	for _, s := range []string{id.Host, id.Machine, id.Boot} {
		s = clip(s)
		b = append(append(b, byte(len(s))), s...)
	}
	return b
}

// Decode reverses Encode. It ignores bytes after the last field, so that an ID
// can be padded, and can gain fields.
func Decode(b []byte) (ID, error) {
	if len(b) < fixedSize || b[0] != encodingVersion {
		return ID{}, errMalformed
	}
	pid := binary.LittleEndian.Uint32(b[9:])
	if pid > math.MaxInt32 {
		return ID{}, errMalformed
	}
	id := ID{
		PIDNamespace: binary.LittleEndian.Uint64(b[1:]),
		PID:          int(pid),
		Start:        binary.LittleEndian.Uint64(b[13:]),
	}
	b = b[fixedSize:]
	for _, field := range []*string{&id.Host, &id.Machine, &id.Boot} {
		if len(b) == 0 || b[0] > maxText || len(b) <= int(b[0]) {
			return ID{}, errMalformed
		}
		*field, b = string(b[1:1+b[0]]), b[1+b[0]:]
	}
	return id, nil
}
