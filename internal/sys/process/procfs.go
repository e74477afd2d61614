package process

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
)

// stat is what matters here of /proc/PID/stat.
type stat struct {
	state   byte
	threads uint64
	start   uint64
}

// exited reports whether every thread has gone. The main thread turns zombie
// on its own, while others may still be inside a device write.
func (s stat) exited() bool {
	return (s.state == 'Z' || s.state == 'X') && s.threads <= 1
}

func readStat(pid string) (stat, error) {
	text, err := os.ReadFile("/proc/" + pid + "/stat")
	if err != nil {
		return stat{}, err
	}
	return parseStat(text)
}

func parseStat(text []byte) (stat, error) {
	// The command name comes first, and may hold spaces and parentheses.
	fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
	const stateField, threadsField, startField = 0, 17, 19
	if len(fields) <= startField {
		return stat{}, fmt.Errorf("process status has only %d fields", len(fields))
	}
	threads, threadsErr := strconv.ParseUint(fields[threadsField], 10, 64)
	start, startErr := strconv.ParseUint(fields[startField], 10, 64)
	return stat{state: fields[stateField][0], threads: threads, start: start}, errors.Join(threadsErr, startErr)
}

// procIsOurs reports whether /proc numbers processes as we do. One mounted for
// an outer PID namespace lists a pid of ours for each level.
var procIsOurs = sync.OnceValue(func() bool {
	return len(procLine("/proc/self/status", "NSpid:")) == 1
})

// clockShifted reports whether a time namespace offsets the start times that
// this process reads, so that they compare with nobody else's.
func clockShifted() bool {
	for _, offset := range procLine("/proc/self/timens_offsets", "boottime") {
		if offset != "0" {
			return true
		}
	}
	return false
}

// procLine returns the fields after label on the line that starts with it.
func procLine(path, label string) []string {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil
	}
	for line := range strings.Lines(string(text)) {
		if rest, ok := strings.CutPrefix(line, label); ok {
			return strings.Fields(rest)
		}
	}
	return nil
}
