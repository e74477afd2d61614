package ctl

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer"
	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// A CopyRequest is the flags that scoutctl cp has and cmp lacks.
type CopyRequest struct {
	Offline, Delete bool
	Job             string
}

// Destination returns what a copy of src to dst is to make. It refuses a copy that cannot work, or would harm its source.
func (r CopyRequest) Destination(ctx context.Context, src, dst Operand) (Operand, error) {
	switch {
	case !src.IsDir() && dst.IsDir():
		dst = dst.within(filepath.Base(src.Name))
	case !src.IsDir() && strings.HasSuffix(dst.Name, "/"):
		return dst, errors.New("no such directory")
	}
	return dst, errors.Join(dst.checkWritable(), checkApart(ctx, src, dst, r.Delete))
}

// Options returns those of a copy by this process.
func (r CopyRequest) Options(ctx context.Context, src, dst Side) (o transfer.CopyOptions, err error) {
	o = transfer.CopyOptions{Delete: r.Delete, User: transfer.User{UID: uint32(os.Geteuid())}}
	groups, groupsErr := os.Getgroups()
	for _, gid := range append(groups, os.Getegid()) {
		o.User.Groups = append(o.User.Groups, uint32(gid))
	}
	mounts, mountsErr := mountinfo.GetMounts(nil)
	switch err := cmp.Or(groupsErr, mountsErr); {
	case err != nil:
		return o, err
	case r.Offline && dst.Volume == nil:
		return o, cli.Usagef("--offline needs a DST in a Scout mount")
	case r.Job != "" && src.Volume == nil && dst.Volume == nil:
		return o, cli.Usagef("--job needs SRC or DST in a Scout mount")
	}
	o.Mounts = dst.mountsBelow(mounts)
	if src.Volume != nil { // its scoutd does not see what is mounted there
		o.Mounts = append(o.Mounts, src.mountsBelow(mounts)...)
	}
	if r.Job != "" {
		host := dst
		if dst.Volume == nil {
			host = src
		}
		sides := fmt.Sprintf("%q %q", src.identity(ctx, mounts), dst.identity(ctx, mounts))
		o.Job = &transfer.SharedJob{Board: host.Volume, Name: fmt.Sprintf("%q %q", r.Job, host.Top), Sides: sides}
	}
	if r.Offline {
		o.Offline = new(tree.Limits)
		*o.Offline, err = dst.Volume.Limits()
	}
	return o, err
}

// mountsBelow returns the paths from a side's top to the mount points under it.
func (s Side) mountsBelow(mounts []*mountinfo.Info) (paths []string) {
	for _, m := range mounts {
		rest, inside := location{path: s.operand.path}.below(location{path: m.Mountpoint})
		if inside && rest != "" {
			paths = append(paths, strings.TrimSuffix(rest, "/"))
		}
	}
	return paths
}

// hostSystems are the types of file system that no other host can have mounted.
var hostSystems = []uint32{
	unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, zfsMagic,
	unix.TMPFS_MAGIC, unix.RAMFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, unix.MSDOS_SUPER_MAGIC, unix.EXFAT_SUPER_MAGIC,
}

const zfsMagic = 0x2fc12fc1

// identity is the same for the same place on every host, wherever that has it mounted, and whether
// or not it exists yet. Workers that shared a copy to or from different places would each do a part of theirs.
func (s Side) identity(ctx context.Context, mounts []*mountinfo.Info) string {
	path := s.operand.path
	if s.Volume != nil {
		return fmt.Sprint(locationOf(ctx, mounts, path))
	}
	// The place is a name in a directory, unless it is a mount point, whose directory is the host's own.
	dir, name := filepath.Split(path)
	if slices.ContainsFunc(mounts, func(m *mountinfo.Info) bool { return m.Mountpoint == path }) {
		dir, name = path, ""
	}
	var st unix.Stat_t
	var system unix.Statfs_t
	if unix.Stat(dir, &st) != nil || unix.Statfs(dir, &system) != nil {
		return rand.Text() // it shares with nobody
	}
	place := fmt.Sprintln(uint32(system.Type), st.Ino, name)
	if !slices.Contains(hostSystems, uint32(system.Type)) {
		return place
	}
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return rand.Text()
	}
	return fmt.Sprint(place, string(boot), st.Dev)
}

// ProgressOf returns how far a copy or a comparison has got, by its files and its bytes together, and the words for that.
func ProgressOf(n *transfer.Counts) (done, total uint64, detail string) {
	files, allFiles := n.FilesDone()
	passed := n.Passed.Load()
	done, total = n.WorkDone()
	return done, total, fmt.Sprintf("%d of %s, %s of %s", files, cli.Count(allFiles, "file"), cli.Bytes(passed), cli.Bytes(max(n.Found.Load(), passed)))
}
