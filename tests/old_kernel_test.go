//go:build outside

package tests

import (
	"strconv"
	"syscall"
	"testing"
)

// make test-outside runs this on Linux 6.1.
func TestATooOldKernelIsRefused(t *testing.T) {
	c := newCluster(t, clusterOptions{onImage: true})
	const nobody = 65534
	c.sh(`mkdir a state-of-user; chown "$1" a state-of-user volume.img`, strconv.Itoa(nobody))
	for _, mount := range []command{
		{},
		{user: &syscall.Credential{Uid: nobody, Gid: nobody}, env: []string{"SCOUT_STATE_DIR=" + c.path("state-of-user")}},
	} {
		mount.args = []string{scoutd, "mount", c.image, "a"}
		c.refused(c.run(mount), 1, "boot Linux 6.12 or later")
		c.wantNoMounts()
	}
}
