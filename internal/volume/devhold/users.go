package devhold

import (
	"fmt"
	"os"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const unknownUser = "another program, or the kernel, holds it exclusively; see lsblk and fuser, and stop that first"

// kernelUser describes the mount or the device that is built on d. It returns "" if it sees none.
func (d device) kernelUser() string {
	major, minor := unix.Major(d.number), unix.Minor(d.number)
	holders, _ := os.ReadDir(fmt.Sprintf("/sys/dev/block/%d:%d/holders", major, minor)) // a container may have no /sys
	if len(holders) > 0 {
		return fmt.Sprintf("it is a part of /dev/%s (multipath, md or LVM); name that device, or take it apart first", holders[0].Name())
	}
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		found := uint32(m.Major) == major && uint32(m.Minor) == minor
		return !found, found
	})
	if len(mounts) > 0 {
		return fmt.Sprintf("it is mounted at %s, as %s; unmount that first", mounts[0].Mountpoint, mounts[0].FSType)
	}
	return ""
}
