//go:build !amd64

package proc

import "golang.org/x/sys/unix"

// renameCalls are the system calls that rename.
var renameCalls = []int{unix.SYS_RENAMEAT, unix.SYS_RENAMEAT2}
