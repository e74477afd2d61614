package keyfile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// CheckPlace refuses a path that leads into a Scout mount, or through one. The file need not exist. A key
// in a volume would be lost with it, and could be released into the repo that only it can open.
func CheckPlace(path string) error {
	mounts, err := mountinfo.GetMounts(nil)
	if err != nil {
		return fmt.Errorf("read the table of mounts: %w", err)
	}
	return checkPlace(path, mounts)
}

func checkPlace(path string, mounts []*mountinfo.Info) error {
	// The path is not cleaned, since .. after a symlink is not the folder before it.
	if !filepath.IsAbs(path) {
		dir, err := os.Getwd()
		if err != nil {
			return fmt.Errorf("find the working directory: %w", err)
		}
		path = dir + "/" + path
	}
	// Each step counts, since a symlink in a volume would be lost with it too.
	for step := path; step != ""; step = step[:strings.LastIndex(step, "/")] {
		target, err := filepath.EvalSymlinks(step)
		if err != nil {
			target = filepath.Clean(step)
		}
		if m := mountOf(target, mounts); m != nil && isScout(m) {
			return fmt.Errorf("it lies in the Scout mount %s, and so would be lost with that volume; keep it elsewhere", m.Mountpoint)
		}
	}
	return nil
}

// mountOf returns the mount that holds a path with no symlinks in it. Of several at one point, the last is on top.
func mountOf(path string, mounts []*mountinfo.Info) (holder *mountinfo.Info) {
	for _, m := range mounts {
		holds := strings.HasPrefix(path+"/", strings.TrimSuffix(m.Mountpoint, "/")+"/")
		if holds && (holder == nil || len(m.Mountpoint) >= len(holder.Mountpoint)) {
			holder = m
		}
	}
	return holder
}

func isScout(m *mountinfo.Info) bool { return m.FSType == "fuse.scout" || m.FSType == "fuseblk.scout" }

// IsExposed reports whether every user of the host may read a file.
func IsExposed(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&0o004 != 0
}
