package ctl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/admin/transfer"
	"github.com/scout-archive/scout/internal/admin/transfer/lane"
	"github.com/scout-archive/scout/internal/admin/transfer/localtree"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// An Operand is a path that the user gave to cp or cmp.
type Operand struct {
	Name string
	// path is absolute, and has no symlinks.
	path string
	info fs.FileInfo // nil if it does not exist
}

// NewOperand resolves a path, of which only the last name may be missing. A symlink is followed unless it dangles.
func NewOperand(name string) (o Operand, err error) {
	o.Name = name
	o.path, err = resolve(name)
	if errors.Is(err, fs.ErrNotExist) && name != "" {
		dir, base := filepath.Split(strings.TrimRight(name, "/"))
		if dir, err = resolve(dir + "."); err == nil {
			o.path = filepath.Join(dir, base)
		}
	}
	if err == nil {
		o.info, err = os.Lstat(o.path)
		if errors.Is(err, fs.ErrNotExist) {
			return o, nil
		}
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	return o, err
}

func resolve(name string) (string, error) {
	if name == "" {
		return "", syscall.ENOENT
	}
	if !filepath.IsAbs(name) {
		dir, err := syscall.Getwd()
		name = dir + "/" + name
		if err != nil { // not cleaned: .. may follow a symlink
			return "", err
		}
	}
	return filepath.EvalSymlinks(name)
}

// Exists reports whether there is such a file.
func (o Operand) Exists() bool { return o.info != nil }

// IsDir reports whether it is a directory.
func (o Operand) IsDir() bool { return o.Exists() && o.info.IsDir() }

// within returns a name in the directory, which is not followed if it is a symlink.
func (o Operand) within(name string) Operand {
	inner := Operand{Name: strings.TrimSuffix(o.Name, "/") + "/" + name, path: filepath.Join(o.path, name)}
	inner.info, _ = os.Lstat(inner.path) // the copy meets the same error
	return inner
}

// anchor returns the directory that is the operand or holds it, and the rest of its path.
func (o Operand) anchor() (dir, name string) {
	if o.IsDir() {
		return o.path, ""
	}
	return filepath.Dir(o.path), filepath.Base(o.path)
}

// A Side is an open operand.
type Side struct {
	transfer.Side
	io.Closer
	// Volume is nil outside a Scout mount.
	Volume  *lane.Client
	operand Operand
}

// Open reaches the operand through its scoutd if it has one, and otherwise as this process.
func (o Operand) Open(ctx context.Context, lanes int, offline bool) (Side, error) {
	dir, name := o.anchor()
	mount, inVolume, err := find(dir)
	if errors.Is(err, fusedev.ErrNotScout) {
		tree, err := localtree.Open(dir)
		return Side{Side: transfer.Side{Tree: tree, Top: name, Label: o.Name}, Closer: tree, operand: o}, err
	} else if err != nil {
		return Side{}, err
	}
	tree, err := socket.DialTree(ctx, mount, lanes, offline)
	if err != nil {
		return Side{}, err
	}
	top := strings.TrimPrefix(filepath.Join("/", inVolume, name), "/")
	return Side{transfer.Side{Tree: tree.Client, Top: top, Label: o.Name}, tree, tree.Client, o}, nil
}

// checkWritable refuses an operand in a mount that is read-only, which a bind mount can be by itself.
func (o Operand) checkWritable() error {
	var st unix.Statfs_t
	dir, _ := o.anchor()
	if unix.Statfs(dir, &st) == nil && st.Flags&unix.ST_RDONLY != 0 {
		return admin.ErrReadOnly
	}
	return nil
}

// A location is a place in a file system, whichever mount shows it.
type location struct{ system, path string }

// below returns the path from l down to o, if o is l or lies under it.
func (l location) below(o location) (rest string, inside bool) {
	rest, inside = strings.CutPrefix(strings.TrimSuffix(o.path, "/")+"/", strings.TrimSuffix(l.path, "/")+"/")
	return rest, inside && l.system == o.system
}

var (
	errIntoItself  = errors.New("cannot copy a file or a directory into itself")
	errHoldsSource = errors.New("it holds the source, which --delete would remove")
)

// checkApart refuses a copy that would write to its own source, or delete it.
func checkApart(ctx context.Context, src, dst Operand, deleting bool) error {
	mounts, err := mountinfo.GetMounts(nil)
	if err != nil {
		return err
	}
	from, to := locationOf(ctx, mounts, src.path), locationOf(ctx, mounts, dst.path)
	sources := []location{from}
	for _, m := range mounts {
		if _, inside := (location{path: src.path}).below(location{path: m.Mountpoint}); inside {
			sources = append(sources, locationOf(ctx, mounts, m.Mountpoint))
		}
	}
	for _, source := range sources {
		if _, inside := source.below(to); inside {
			return errIntoItself
		}
		if _, inside := to.below(source); inside && deleting {
			return errHoldsSource
		}
	}
	// A source within its destination is written to only if it holds its own path again.
	if rest, inside := to.below(from); inside {
		if _, err := os.Lstat(filepath.Join(src.path, rest)); err == nil {
			return errIntoItself
		}
	}
	return nil
}

func locationOf(ctx context.Context, mounts []*mountinfo.Info, path string) (l location) {
	var holder *mountinfo.Info
	for _, m := range mounts {
		rest, inside := location{path: m.Mountpoint}.below(location{path: path})
		if inside && (holder == nil || len(m.Mountpoint) >= len(holder.Mountpoint)) {
			holder, l = m, location{fmt.Sprint(m.Major, ":", m.Minor), filepath.Join(fusedev.VolumeRoot(*m), rest)}
		}
	}
	if holder == nil { // the table omits a chroot's own mount
		return location{path: path}
	}
	if !fusedev.IsType(holder.FSType) {
		return l
	}
	if conn, err := DialPath(holder.Mountpoint); err == nil {
		defer conn.Close()
		if view, err := conn.ViewCluster(ctx, &controlpb.ViewRequest{}); err == nil { // the id needs no leader
			l.system = view.Volume
		}
	}
	return l
}
