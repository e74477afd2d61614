package process

import (
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
)

// LoginUID returns the uid with which a process's session logged in. Like /proc, it
// returns the highest number if there is none, and also if that cannot be read.
func LoginUID(pid int) uint32 {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/loginuid", pid))
	if err != nil {
		return math.MaxUint32
	}
	uid, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 32)
	if err != nil {
		return math.MaxUint32
	}
	return uint32(uid)
}
