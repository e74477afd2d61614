package fusedev

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func bothWays(t *testing.T, test func(t *testing.T, way, dir string)) {
	for _, way := range []string{"syscalls", "helper"} {
		t.Run(way, func(t *testing.T) { test(t, way, mountPoint(t)) })
	}
}

func check(dir string, o Options) error {
	_, err := Check(dir, o)
	return err
}

func TestMountAndUnmount(t *testing.T) {
	bothWays(t, func(t *testing.T, way, dir string) {
		link := filepath.Join(t.TempDir(), "link")
		must(t, os.Symlink(dir, link))
		d := startDaemon(t, way, link, "ro,noexec", "noatime")
		d.want("describe", dir+" true")
		d.want("inherited", "false <nil>")

		p, err := locate(dir)
		must(t, err)
		options := strings.Split(p.mount.Options+","+p.mount.VFSOptions, ",")
		for _, want := range []string{"ro", "noexec", "noatime", "allow_other", "default_permissions", "max_read=1048576"} {
			if !slices.Contains(options, want) {
				t.Errorf("%s is not among %v", want, options)
			}
		}
		if p.mount.Source != testSource || way == "syscalls" && strings.Contains(p.mount.Options, "nosuid") {
			t.Errorf("mounted as %+v", p.mount)
		}

		busy, err := unix.Open(dir, unix.O_PATH|unix.O_CLOEXEC, 0)
		must(t, err)
		defer unix.Close(busy)
		d.want("unmount", ok)
		wantType(t, dir, "")
		d.want("unmount", ok)
	})
}

func TestDeadMountIsCleared(t *testing.T) {
	bothWays(t, func(t *testing.T, way, dir string) {
		d := startDaemon(t, way, dir)
		_, err := os.Stat(dir) // cached attributes must not pass for a sign of life
		must(t, err)
		d.kill()
		wantError(t, check(dir, Options{Options: []string{"bad"}}), `"bad"`)
		wantType(t, dir, subtype)
		startDaemon(t, way, dir).want("unmount", ok)
		wantType(t, dir, "")
	})
}

// A daemon that is killed inside a blocked notification looks like this one.
func TestMountOfAHalfExitedDaemonIsCleared(t *testing.T) {
	dir := mountPoint(t)
	d := startDaemon(t, "syscalls", dir)
	d.want("linger", ok)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.cmd.Process.Pid))
		must(t, err)
		if strings.Contains(string(status), "(zombie)") {
			break
		}
		if time.Now().After(deadline) {
			t.Fatal("the main thread has not ended")
		}
	}
	if isDead(dir) {
		t.Fatal("the connection ended by itself")
	}
	must(t, check(dir, Options{}))
	wantType(t, dir, subtype)
	must(t, ClearDead(dir))
	wantType(t, dir, "")
}

func TestCheckRefuses(t *testing.T) {
	dir := mountPoint(t)
	must(t, check(dir, Options{}))
	wantError(t, check(dir+"/missing", Options{}), "no such file")
	must(t, os.WriteFile(dir+"/file", nil, 0o600))
	wantError(t, check(dir+"/file", Options{}), "not a directory")

	d := startDaemon(t, "syscalls", dir)
	wantError(t, check(dir, Options{}), "busy")
	must(t, d.cmd.Process.Signal(unix.SIGSTOP))
	must(t, unix.Waitid(unix.P_PID, d.cmd.Process.Pid, new(unix.Siginfo), unix.WSTOPPED, nil))
	wantError(t, check(dir, Options{}), "busy")
	must(t, AbortDir(dir))
	must(t, check(dir, Options{}))
	wantType(t, dir, subtype)
	must(t, ClearDead(dir))
	wantType(t, dir, "")

	must(t, unix.Mount("other", dir, "tmpfs", 0, ""))
	wantError(t, check(dir, Options{}), "other (tmpfs)")
}

func TestOptions(t *testing.T) {
	for _, c := range []struct {
		root        bool
		given, want string
	}{
		{true, "", "allow_other,subtype=scout,fsname=scout"},
		{true, "ro,rw,noallow_other,nodev,defaults,_netdev,x-systemd.automount", "subtype=scout,fsname=scout,nodev"},
		{false, "", "subtype=scout,fsname=scout,nosuid,nodev"},
		{false, "allow_other,ro", "allow_other,subtype=scout,fsname=scout,ro,nosuid,nodev"},
	} {
		s, err := Options{Options: []string{c.given}}.parse(c.root)
		if got := s.helperOptions(); err != nil || got != "default_permissions,"+c.want {
			t.Errorf("%+v: got %s, %v", c, got, err)
		}
	}
	_, err := Options{Options: []string{"suid"}}.parse(false)
	wantError(t, err, `"suid" needs root`)
	_, err = Options{Options: []string{"syncfs"}}.parse(false)
	wantError(t, err, `"syncfs" needs root`)
	_, err = Options{Options: []string{"ro,fd=3"}}.parse(true)
	wantError(t, err, `"fd=3"`)
}

func TestUnmountSparesOthers(t *testing.T) {
	dir := mountPoint(t)
	first := startDaemon(t, "syscalls", dir)
	must(t, unix.Mount("cover", dir, "tmpfs", 0, ""))
	wantError(t, errors.New(first.ask("unmount")), "cover is mounted over it")
	wantType(t, dir, "tmpfs")

	// The successor gets the same mount id and device number, if nothing else
	// on the machine takes them first.
	must(t, errors.Join(unix.Unmount(dir, 0), unix.Unmount(dir, 0)))
	startDaemon(t, "syscalls", dir)
	first.want("abort", ok)
	first.want("unmount", ok)
	wantType(t, dir, subtype)
	must(t, unix.Statfs(dir, new(unix.Statfs_t)))
}

func TestAbort(t *testing.T) {
	dir := mountPoint(t)
	if err := AbortDir(dir); !errors.Is(err, ErrNotScout) {
		t.Fatalf("with no mount: %v", err)
	}
	d := startDaemon(t, "syscalls", dir)
	if err := AbortDir(dir + "/sub"); !errors.Is(err, ErrNotScout) {
		t.Fatalf("inside the mount: %v", err)
	}
	d.want("abort", ok)
	if !isDead(dir) {
		t.Fatal("the mount still answers")
	}
	d.want("close", ok)
	d.want("epoch", unix.EBADF.Error())
	d.want("unmount", ok)
	wantType(t, dir, "")
}

func TestFind(t *testing.T) {
	dir, bound := mountPoint(t), mountPoint(t)
	startDaemon(t, "syscalls", dir)
	var st unix.Stat_t
	must(t, unix.Stat(dir, &st))
	link := filepath.Join(t.TempDir(), "link")
	must(t, os.Symlink(dir, link))
	must(t, unix.Mount(dir+"/sub", bound, "", unix.MS_BIND, ""))

	for path, want := range map[string]Info{
		link + "/sub": {Dir: dir, Root: "/", Path: dir + "/sub"},
		bound + "/":   {Dir: bound, Root: "/sub", Path: bound},
	} {
		want.Source, want.Major, want.Minor = testSource, unix.Major(st.Dev), unix.Minor(st.Dev)
		if got, err := Find(path); err != nil || got != want {
			t.Errorf("Find(%s) = %+v, %v; want %+v", path, got, err, want)
		}
	}
	must(t, unix.Mount("inner", dir+"/sub", "tmpfs", 0, ""))
	for path, want := range map[string]error{link + "/..": ErrNotScout, dir + "/sub": ErrNotScout, dir + "/no": fs.ErrNotExist} {
		if _, err := Find(path); !errors.Is(err, want) {
			t.Errorf("Find(%s) = %v, want %v", path, err, want)
		}
	}
}

func TestNotifications(t *testing.T) {
	dir := mountPoint(t)
	d := startDaemon(t, "syscalls", dir)
	wantLookups := func(want string) {
		t.Helper()
		_, err := os.Stat(dir + "/sub")
		must(t, err)
		d.want("lookups", want)
	}
	wantLookups("1")
	wantLookups("1")

	switch answer := d.ask("epoch"); answer {
	case ok:
		wantLookups("2")
	case unix.EINVAL.Error():
		wantLookups("1")
	default:
		t.Fatalf("IncEpoch: %s", answer)
	}
}

func TestSetReadAhead(t *testing.T) {
	dir := mountPoint(t)
	startDaemon(t, "syscalls", dir).want("readahead", ok)
	p, err := locate(dir)
	must(t, err)
	got, err := os.ReadFile(readAheadFile(p.mount))
	if err != nil || string(got) != "4096\n" {
		t.Fatalf("read-ahead is %q, %v", got, err)
	}
}
