package election

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// stateDir is a volume's state folder. Its mode is all that guards the embedded
// etcd, which listens nowhere else.
type stateDir string

// What a state folder holds.
const (
	registryFile = "seats"
	hostFile     = "host"
	etcdSocket   = "etcd.sock"
	probeSocket  = "probe.sock"
	dataPrefix   = "data-"
)

func (d stateDir) path(name string) string { return filepath.Join(string(d), name) }

// makeStateDir creates the volume's state folder if need be.
func makeStateDir(o Options) (stateDir, error) {
	base := cmp.Or(o.stateDir, os.Getenv("SCOUT_STATE_DIR"))
	var err error
	switch {
	case base != "":
		err = os.MkdirAll(base, 0o755)
	case os.Geteuid() == 0:
		base = "/run/scout"
		err = os.MkdirAll(base, 0o755)
	default:
		base = userBase(o.Volume)
		err = makePrivate(base)
	}
	if err != nil {
		return "", err
	}
	dir, err := filepath.Abs(filepath.Join(base, o.Volume))
	if err != nil {
		return "", err
	}
	return stateDir(dir), makePrivate(dir)
}

// userBase chooses where an ordinary user's state goes. A login shell and a
// cron job must agree though their environments differ, so a place that already
// has the volume comes first, and the environment is asked late.
func userBase(volume string) string {
	var bases []string
	for _, runtime := range []string{fmt.Sprintf("/run/user/%d", os.Geteuid()), os.Getenv("XDG_RUNTIME_DIR")} {
		if filepath.IsAbs(runtime) && checkPrivate(runtime) == nil {
			bases = append(bases, filepath.Join(runtime, "scout"))
		}
	}
	bases = append(bases, fmt.Sprintf("/tmp/scout-%d", os.Geteuid()))
	for _, base := range bases {
		if checkPrivate(base) == nil && checkPrivate(filepath.Join(base, volume)) == nil {
			return base
		}
	}
	return bases[0]
}

func makePrivate(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return checkPrivate(dir)
}

func checkPrivate(dir string) error {
	info, err := os.Lstat(dir)
	if err != nil {
		return err
	}
	owner := info.Sys().(*syscall.Stat_t).Uid
	if !info.IsDir() || int(owner) != os.Geteuid() || info.Mode().Perm()&0o077 != 0 {
		return fmt.Errorf("%s is not a folder that only uid %d can use", dir, os.Geteuid())
	}
	return nil
}

// wipe removes what an earlier etcd left.
func (d stateDir) wipe() error {
	data, err := fs.Glob(os.DirFS(string(d)), dataPrefix+"*")
	for _, name := range append(data, etcdSocket, probeSocket) {
		err = errors.Join(err, os.RemoveAll(d.path(name)))
	}
	return err
}

// withSocketPath gives use a path to the named socket that fits the 108 bytes
// of a socket address, however deep the folder lies.
func (d stateDir) withSocketPath(name string, use func(path string) error) error {
	fd, err := unix.Open(string(d), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: string(d), Err: err}
	}
	defer unix.Close(fd)
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", fd, name))
}

func (d stateDir) listen(name string) (l *net.UnixListener, err error) {
	err = d.withSocketPath(name, func(path string) error {
		if l, err = net.ListenUnix("unix", &net.UnixAddr{Name: path}); err == nil {
			l.SetUnlinkOnClose(false) // by then the path means something else
		}
		return err
	})
	return l, err
}

func (d stateDir) dial(ctx context.Context, name string) (conn net.Conn, err error) {
	err = d.withSocketPath(name, func(path string) error {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
		return err
	})
	return conn, err
}
