package socket

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// Sockets lie where scoutctl can find them from the mount table alone, whatever
// its environment: root's in runDir, and other users' in a folder each in /tmp.
const runDir = "/run/scout-control"

func tmpDir(owner uint32) string { return fmt.Sprintf("/tmp/scout-control-%d", owner) }

func socketName(major, minor uint32) string { return fmt.Sprintf("%d-%d.sock", major, minor) }

// socketDirs returns the owner's folders for sockets. Anyone can take a name in
// /tmp first, so those count only if the owner alone can write to them.
func socketDirs(owner uint32) (dirs []string) {
	spares, _ := filepath.Glob(tmpDir(owner) + "-*") // the pattern is valid
	for _, dir := range append([]string{runDir, tmpDir(owner)}, spares...) {
		info, err := os.Lstat(dir)
		if err == nil && info.IsDir() && info.Sys().(*syscall.Stat_t).Uid == owner && info.Mode().Perm()&0o022 == 0 {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

func makeSocketDir() (dir string, err error) {
	owner := uint32(os.Geteuid())
	if owner != 0 || !makeDir(runDir) {
		makeDir(tmpDir(owner))
	}
	if dirs := socketDirs(owner); len(dirs) > 0 {
		dir = dirs[0]
	} else if dir, err = os.MkdirTemp("/tmp", filepath.Base(tmpDir(owner))+"-"); err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}

// makeDir reports whether dir exists now.
func makeDir(dir string) bool {
	err := os.Mkdir(dir, 0o755)
	return err == nil || errors.Is(err, fs.ErrExist)
}

// A listener is a socket under a mount's name. The kernel reuses a device number
// as soon as its mount has gone, perhaps before the old daemon has. So the newest
// daemon takes the name, and each removes it only while it is its own.
type listener struct {
	*net.UnixListener
	path string
	file fs.FileInfo
}

func listen(major, minor uint32) (*listener, error) {
	dir, err := makeSocketDir()
	if err != nil {
		return nil, err
	}
	s := &listener{path: filepath.Join(dir, socketName(major, minor))}
	return s, s.locked(s.bind)
}

func (s *listener) bind() (err error) {
	if err := os.Remove(s.path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.UnixListener, err = net.ListenUnix("unix", &net.UnixAddr{Name: s.path})
	if err != nil {
		return err
	}
	s.SetUnlinkOnClose(false)
	s.file, err = os.Lstat(s.path)
	if err == nil {
		err = os.Chmod(s.path, 0o666)
	}
	if err != nil {
		return errors.Join(err, s.Close())
	}
	return nil
}

// remove must come before Close, while no other file can have the socket's inode number.
func (s *listener) remove() error {
	err := s.locked(func() error {
		if now, err := os.Lstat(s.path); err != nil || !os.SameFile(now, s.file) {
			return err
		}
		return os.Remove(s.path)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// locked runs change alone among the owner's daemons. Other users cannot open the lock.
func (s *listener) locked(change func() error) error {
	lock, err := os.OpenFile(filepath.Join(filepath.Dir(s.path), "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	return change()
}
