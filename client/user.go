package client

import (
	"os"
	"strconv"
	"strings"

	"github.com/scout-archive/scout/internal/fs/inode"
)

func processUser() inode.Caller {
	return inode.Caller{UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), Credentials: inode.Trusted{}}
}

// processUmask asks /proc, because umask(2) cannot read the mask without changing it for other threads.
func processUmask() uint32 {
	const strictest = 0o077
	status, _ := os.ReadFile("/proc/self/status") // without /proc, joining fails anyway
	for line := range strings.Lines(string(status)) {
		if text, found := strings.CutPrefix(line, "Umask:"); found {
			if mask, err := strconv.ParseUint(strings.TrimSpace(text), 8, 32); err == nil {
				return uint32(mask)
			}
		}
	}
	return strictest
}
