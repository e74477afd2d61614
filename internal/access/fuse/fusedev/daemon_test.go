package fusedev

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/metrics"
)

// These tests need root. Mounts are served by a child, which takes commands on
// its standard input, since a process must not use a mount that it serves.

const (
	daemonEnv  = "SCOUT_TEST_FUSE_DAEMON"
	testSource = `/a b,c\d.img`
)

// The daemon obeys commands on its main thread, so that "linger" can end that.
func init() { runtime.LockOSThread() }

func TestMain(m *testing.M) {
	if os.Getenv(daemonEnv) == "" {
		os.Exit(m.Run())
	}
	if err := serve(os.Args[1], os.Args[2], os.Args[3:]); err != nil {
		fmt.Println(err)
	}
	unix.Exit(0) // skips the race detector's pause
}

const fileIno = 3

// countingFS has one folder, "sub", and a file for each length of a name that starts with "file". It lets the kernel cache everything.
type countingFS struct {
	fuse.RawFileSystem
	lookups, syncs atomic.Int32
	// dying has the daemon killed as the next request comes.
	dying atomic.Bool
	// unreported counts the requests whose replies have not been reported.
	unreported atomic.Int32

	// closed is set if no file counts as open.
	closed atomic.Bool

	// Opens, changes of attributes and reads of the xattr user.wait last until released is closed. Any other xattr has the last value set.
	waiting  atomic.Int32
	released chan struct{}
	xattr    atomic.Pointer[[]byte]
}

func (fs *countingFS) Open(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status {
	<-fs.released
	return fuse.EIO
}

func (fs *countingFS) SetAttr(<-chan struct{}, *fuse.SetAttrIn, *fuse.AttrOut) fuse.Status {
	<-fs.released
	return fuse.EIO
}

func (fs *countingFS) SetXAttr(_ <-chan struct{}, _ *fuse.SetXAttrIn, _ string, value []byte) fuse.Status {
	fs.xattr.Store(new(slices.Clone(value)))
	return fuse.OK
}

func (fs *countingFS) GetXAttr(_ <-chan struct{}, _ *fuse.InHeader, name string, into []byte) (uint32, fuse.Status) {
	if name == "user.none" {
		return 0, fuse.ENOSYS // and the kernel never asks again
	}
	if name == "user.wait" {
		fs.waiting.Add(1)
		<-fs.released
		return 0, fuse.OK
	}
	value := fs.xattr.Load()
	if value == nil || !strings.HasPrefix(name, "user.") {
		return 0, fuse.ENODATA
	}
	return uint32(copy(into, *value)), fuse.OK
}

func folder(ino uint64) fuse.Attr { return fuse.Attr{Ino: ino, Mode: unix.S_IFDIR | 0o755, Nlink: 2} }

func (*countingFS) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Attr = folder(in.NodeId)
	out.SetTimeout(time.Hour)
	return fuse.OK
}

func (fs *countingFS) Lookup(_ <-chan struct{}, _ *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if more, isFile := strings.CutPrefix(name, "file"); isFile {
		ino := uint64(fileIno + 2*len(more))
		out.NodeId, out.Attr = ino, fuse.Attr{Ino: ino, Mode: unix.S_IFREG | 0o644, Nlink: 1}
		out.SetEntryTimeout(time.Hour)
		out.SetAttrTimeout(time.Hour)
		return fuse.OK
	}
	if name != "sub" {
		return fuse.ENOENT
	}
	fs.lookups.Add(1)
	out.NodeId, out.Attr = 2, folder(2)
	out.SetEntryTimeout(time.Hour)
	out.SetAttrTimeout(time.Hour)
	return fuse.OK
}

func (fs *countingFS) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status {
	fs.syncs.Add(1)
	return fuse.OK
}

func (*countingFS) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.OK }

func (*countingFS) StatFs(<-chan struct{}, *fuse.InHeader, *fuse.StatfsOut) fuse.Status {
	return fuse.OK
}

func serve(way, dir string, options []string) error {
	m := map[string]mounter{"syscalls": syscalls{}, "old kernel": syscalls{neverBeneath: true}, "helper": helper{}}[way]
	fs := &countingFS{RawFileSystem: fuse.NewDefaultRawFileSystem(), released: make(chan struct{})}
	server := fuse.NewProtocolServer(fs, &fuse.MountOptions{})
	handle := func(request, reply []byte) int {
		if fs.dying.Load() {
			_ = unix.Kill(os.Getpid(), unix.SIGKILL)
		}
		n, _ := server.HandleRequest([][]byte{request}, [][]byte{reply})
		return n
	}
	c, err := mountWith(m, dir, Options{Source: testSource, Options: options, MaxRead: 1 << 20}, handle)
	if err != nil {
		return err
	}
	c.OnReply(func(uint32, uint64) { fs.unreported.Add(-1) })
	c.OnProbe(func() []uint64 {
		if fs.closed.Load() {
			return nil
		}
		return []uint64{fileIno + 1, fileIno}
	})
	counted := func(request, reply []byte) int {
		fs.unreported.Add(1)
		return handle(request, reply)
	}
	go func() { _ = c.Serve(counted, new(metrics.Counters), func() {}) }()
	fmt.Println("ready")
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		fmt.Println(obey(c, fs, in.Text()))
	}
	return nil
}

func obey(c *Conn, fs *countingFS, command string) string {
	switch command {
	case "describe":
		return fmt.Sprint(c.Dir(), " ", c.ReadOnly())
	case "hidden":
		return fmt.Sprint(c.Hidden())
	case "lookups":
		return fmt.Sprint(fs.lookups.Load())
	case "device":
		return fmt.Sprint(c.Device())
	case "syncs":
		return fmt.Sprint(fs.syncs.Load())
	case "rings":
		return fmt.Sprint(c.Rings())
	case "waiting":
		return fmt.Sprint(fs.waiting.Load())
	case "close files":
		fs.closed.Store(true)
		return ok
	case "release":
		close(fs.released)
		return ok
	case "unreported":
		c.ReportReplies()
		return fmt.Sprint(fs.unreported.Load())
	case "die":
		fs.dying.Store(true)
		return ok
	case "linger":
		fmt.Println(ok)
		_, _, _ = unix.Syscall(unix.SYS_EXIT, 0, 0, 0) // the other threads stay
	case "inherited":
		out, err := exec.Command("ls", "-l", "/proc/self/fd/").Output()
		return fmt.Sprint(strings.Contains(string(out), "/dev/fuse"), err)
	}
	return fmt.Sprint(map[string]func() error{
		"unmount":   c.Unmount,
		"abort":     c.Abort,
		"close":     c.Close,
		"epoch":     c.IncEpoch,
		"readahead": func() error { return c.SetReadAhead(4096) },
	}[command]())
}

const ok = "<nil>"

type daemon struct {
	t   *testing.T
	cmd *exec.Cmd
	in  io.Writer
	out *bufio.Scanner
}

func startDaemon(t *testing.T, way, dir string, options ...string) *daemon {
	t.Helper()
	return launch(t, exec.Command(os.Args[0], append([]string{way, dir}, options...)...))
}

func launch(t *testing.T, cmd *exec.Cmd) *daemon {
	t.Helper()
	cmd.Env, cmd.Stderr = append(os.Environ(), daemonEnv+"=1"), os.Stderr
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	d := &daemon{t: t, cmd: cmd, in: in, out: bufio.NewScanner(out)}
	t.Cleanup(d.kill)
	d.out.Scan()
	if d.out.Text() != "ready" {
		t.Fatalf("the daemon says %q", d.out.Text())
	}
	return d
}

func (d *daemon) kill() { _, _ = d.cmd.Process.Kill(), d.cmd.Wait() }

func (d *daemon) ask(command string) string {
	fmt.Fprintln(d.in, command)
	d.out.Scan()
	return d.out.Text()
}

func (d *daemon) want(command, want string) {
	d.t.Helper()
	if got := d.ask(command); got != want {
		d.t.Fatalf("%s: got %q, want %q", command, got, want)
	}
}

// mountPoint makes a folder, and at the end unmounts all that is left on it.
func mountPoint(t *testing.T) string {
	t.Helper()
	parent, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	dir := filepath.Join(parent, "mount point")
	must(t, os.Mkdir(dir, 0o755))
	t.Cleanup(func() {
		for unix.Unmount(dir, unix.MNT_DETACH) == nil {
		}
	})
	return dir
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "\n") {
		t.Fatalf("got %v, want one line with %q", err, part)
	}
}

// wantType takes either type of a Scout mount for its subtype.
func wantType(t *testing.T, dir, want string) {
	t.Helper()
	p, err := locate(dir)
	must(t, err)
	got := ""
	if p.isMountPoint() {
		got = p.mount.FSType
	}
	if IsType(got) {
		got = subtype
	}
	if got != want {
		t.Fatalf("%q is mounted at %s, want %q", got, dir, want)
	}
}
