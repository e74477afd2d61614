package tests

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// A lun is one host's path to the volume's image, as over a SAN: a file served by
// FUSE, from a process made of the test binary. While the path hangs, requests
// neither fail nor take effect. They are carried out when it is mended, and the
// process that made one cannot exit before then, as with a real block device.
type lun struct {
	*process
	dir, device string
}

const (
	lunEnv = "SCOUT_TEST_LUN"
	// lateMarker, in a write, makes the path hang just before that write, if it is armed.
	lateMarker = "LATE-WRITE"

	// The path is steered by files in its folder.
	hangFile  = "hang"
	armedFile = "armed"

	heldWriteLine = "delivering a held write"
)

func init() {
	if dir := os.Getenv(lunEnv); dir != "" {
		fmt.Println("ended:", serveImage(os.Args[1], dir))
		os.Exit(1)
	}
}

// serveLUN gives the cluster's image one more path.
func (c *cluster) serveLUN(name string) *lun {
	c.t.Helper()
	dir := c.path(name + "-san")
	c.must(os.MkdirAll(filepath.Join(dir, "mount"), 0o755))
	self, err := os.Executable()
	c.must(err)
	p := c.spawn(name+"-san", command{args: []string{self, c.image}, env: []string{lunEnv + "=" + dir}})
	p.awaitReady()
	return &lun{process: p, dir: dir, device: filepath.Join(dir, "mount", "lun")}
}

func (l *lun) hang() { l.c.must(os.WriteFile(filepath.Join(l.dir, hangFile), nil, 0o644)) }

func (l *lun) mend() { l.c.must(os.Remove(filepath.Join(l.dir, hangFile))) }

// hangAtMarker calls start, and returns once a write with lateMarker in it is queued on the hung path.
func (l *lun) hangAtMarker(start func()) {
	l.c.t.Helper()
	l.c.must(os.WriteFile(filepath.Join(l.dir, armedFile), nil, 0o644))
	start()
	l.c.eventually("a write to be queued", func() bool { return isHung(l.dir) })
}

// writesHeld returns how many writes have waited for the path to be mended.
func (l *lun) writesHeld() int { return strings.Count(l.log(), heldWriteLine) }

func isHung(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, hangFile))
	return err == nil
}

// A lunFile passes requests on to the image.
type lunFile struct {
	fs.Inode
	image *os.File
	dir   string
}

func serveImage(image, dir string) error {
	f, err := os.OpenFile(image, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	root := &fs.Inode{}
	server, err := fs.Mount(filepath.Join(dir, "mount"), root, &fs.Options{
		MountOptions: fuse.MountOptions{DirectMountStrict: true, MaxWrite: 1 << 20, MaxBackground: 64},
		OnAdd: func(ctx context.Context) {
			root.AddChild("lun", root.NewPersistentInode(ctx, &lunFile{image: f, dir: dir}, fs.StableAttr{Mode: syscall.S_IFREG}), false)
		},
	})
	if err != nil {
		return err
	}
	fmt.Println("ready")
	server.Wait()
	return nil
}

// pass returns once the path is whole, and reports whether it had to wait.
func (f *lunFile) pass() (waited bool) {
	for isHung(f.dir) {
		waited = true
		time.Sleep(10 * time.Millisecond)
	}
	return waited
}

func (f *lunFile) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	info, err := f.image.Stat()
	if err != nil {
		return fs.ToErrno(err)
	}
	out.Mode, out.Size = 0o600, uint64(info.Size())
	return 0
}

func (*lunFile) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES, 0
}

func (f *lunFile) Read(_ context.Context, _ fs.FileHandle, p []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	f.pass()
	n, err := f.image.ReadAt(p, offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fs.ToErrno(err)
	}
	return fuse.ReadResultData(p[:n]), 0
}

func (f *lunFile) Write(_ context.Context, _ fs.FileHandle, p []byte, offset int64) (uint32, syscall.Errno) {
	if bytes.Contains(p, []byte(lateMarker)) {
		_ = os.Rename(filepath.Join(f.dir, armedFile), filepath.Join(f.dir, hangFile)) // It fails unless the path is armed.
	}
	if f.pass() {
		fmt.Println(heldWriteLine)
	}
	n, err := f.image.WriteAt(p, offset)
	return uint32(n), fs.ToErrno(err)
}

// Fsync only waits for the path. No test cuts the power under a lun.
func (f *lunFile) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	f.pass()
	return 0
}
