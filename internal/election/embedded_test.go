package election

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/sys/process"
)

func wantEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestLeadershipOutlivesItsHost(t *testing.T) {
	t.Parallel()
	o := Options{stateDir: filepath.Join(t.TempDir(), strings.Repeat("deep", 40))}
	host, leader, other := open(t, o), open(t, o), open(t, o)
	won := win(t, leader, "leader")
	must(t, host.Close())
	wantRenewal(t, won)
	wantLeader(t, other, "leader")
	must(t, errors.Join(leader.Close(), other.Close()))
	wantEmpty(t, o.stateDir)
}

func TestKilledHostIsReplaced(t *testing.T) {
	t.Parallel()
	o := Options{stateDir: t.TempDir()}
	child := startChild(t, o.stateDir, "lead", nil)
	c := open(t, o)
	wantLeader(t, c, "child")
	kill(child)
	win(t, c, "parent")
	must(t, c.Close())
	wantEmpty(t, o.stateDir)
}

func TestDeadLeadersLeaseIsNotAwaited(t *testing.T) {
	t.Parallel()
	o := Options{stateDir: t.TempDir()}
	c := open(t, o)
	child := startChild(t, o.stateDir, "lead", nil)
	must(t, child.Process.Signal(syscall.SIGSTOP))
	wantLeader(t, c, "child")
	kill(child)
	win(t, c, "parent")
}

func TestFrozenHostIsEnded(t *testing.T) {
	t.Parallel()
	o := Options{stateDir: t.TempDir()}
	host, bystander := startChild(t, o.stateDir, "lead", nil), startChild(t, o.stateDir, "follow", nil)
	must(t, errors.Join(bystander.Process.Signal(syscall.SIGSTOP), host.Process.Signal(syscall.SIGSTOP)))
	win(t, open(t, o), "parent")
	err := host.Wait()
	if host.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
		t.Errorf("the host ended with %v", err)
	}
	if pid, err := syscall.Wait4(bystander.Process.Pid, nil, syscall.WNOHANG, nil); pid != 0 {
		t.Errorf("the bystander ended too (%v)", err)
	}
}

func TestPausedMachineKillsNobody(t *testing.T) {
	t.Parallel()
	o := Options{stateDir: t.TempDir()}
	host, watcher := startChild(t, o.stateDir, "lead", nil), startChild(t, o.stateDir, "follow", nil)
	must(t, errors.Join(watcher.Process.Signal(syscall.SIGSTOP), host.Process.Signal(syscall.SIGSTOP)))
	time.Sleep((maxFailedProbes + 2) * probeInterval)
	must(t, watcher.Process.Signal(syscall.SIGCONT))
	time.Sleep(2 * probeInterval)
	must(t, host.Process.Signal(syscall.SIGCONT))
	wantLeader(t, open(t, o), "child")
}

// A host in another PID namespace stands for any that a kill does not remove.
func TestUnkillableHostIsEvicted(t *testing.T) {
	t.Parallel()
	o := Options{stateDir: t.TempDir()}
	host := startChild(t, o.stateDir, "follow", &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID})
	a, b := open(t, o), open(t, o)
	won := win(t, a, "a")
	must(t, host.Process.Signal(syscall.SIGSTOP))
	eventually(t, "the lease runs out", func() bool { return !won.Valid() })
	wantRenewal(t, won)
	wantLeader(t, b, "a")

	must(t, host.Process.Signal(syscall.SIGCONT))
	wantRenewal(t, won)
	must(t, errors.Join(a.Close(), b.Close()))
	win(t, open(t, o), "c")
}

func TestRemovedStateIsRebuilt(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"", etcdSocket, hostFile, registryFile} {
		o := Options{stateDir: t.TempDir()}
		open(t, o)
		a := open(t, o)
		won := win(t, a, "a")
		_, err := a.Reserve(t.Context(), "mark", []byte("old etcd"), nil)
		must(t, err)
		must(t, os.Rename(filepath.Join(o.stateDir, volume, name), filepath.Join(o.stateDir, "gone")))
		eventually(t, "a new etcd runs", func() bool {
			fresh, _ := a.Reserve(t.Context(), "mark", []byte("new etcd"), nil)
			return fresh
		})
		wantRenewal(t, won)
		wantLeader(t, open(t, o), "a")
	}
}

func TestComingAndGoing(t *testing.T) {
	t.Parallel()
	o := Options{Volume: volume, stateDir: t.TempDir()}
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 5 {
				c, err := Open(t.Context(), o)
				if err == nil {
					err = c.Close()
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	wantEmpty(t, o.stateDir)
}

func TestStateIsSmallAndPrivate(t *testing.T) {
	base := t.TempDir()
	t.Setenv("SCOUT_STATE_DIR", base)
	win(t, open(t, Options{}), "a")
	must(t, checkPrivate(filepath.Join(base, volume)))
	var used int64
	must(t, filepath.Walk(base, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			used += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return err
	}))
	if used == 0 || used > 1<<20 {
		t.Errorf("the state takes %d bytes", used)
	}
}

func TestEmbeddedHasOnlyUnixSockets(t *testing.T) {
	t.Parallel()
	child := startChild(t, t.TempDir(), "lead", &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET})
	for _, table := range []string{"tcp", "udp"} {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", child.Process.Pid, table))
		if err != nil || strings.Count(string(text), "\n") != 1 {
			t.Errorf("%s sockets: %s, %v", table, text, err)
		}
	}
}

func TestUnsafeStateIsRefused(t *testing.T) {
	for name, prepare := range map[string]func(dir string) error{
		"open to others": func(dir string) error { return errors.Join(os.Mkdir(dir, 0o700), os.Chmod(dir, 0o755)) },
		"another user's": func(dir string) error { return errors.Join(os.Mkdir(dir, 0o700), os.Chown(dir, 12345, 0)) },
		"a symlink":      func(dir string) error { return os.Symlink(t.TempDir(), dir) },
	} {
		t.Run(name, func(t *testing.T) {
			base := t.TempDir()
			must(t, prepare(filepath.Join(base, volume)))
			wantOpenError(t, Options{stateDir: base}, "not a folder that only")
			wantEmpty(t, filepath.Join(base, volume))
		})
	}
}

func TestUserBaseFollowsTheVolume(t *testing.T) {
	runtime := filepath.Join(t.TempDir(), "runtime")
	t.Setenv("XDG_RUNTIME_DIR", runtime)
	base := filepath.Join(runtime, "scout")
	must(t, os.MkdirAll(filepath.Join(base, volume), 0o700))
	if got := userBase(volume); got != base {
		t.Errorf("chose %s, want %s", got, base)
	}
	must(t, os.Chmod(runtime, 0o777))
	if got := userBase(volume); got == base {
		t.Error("chose a runtime folder that others can write")
	}
}

func TestEmbeddedID(t *testing.T) {
	me := process.ID{Host: strings.Repeat("h", 64), Machine: "m", Boot: "1", PID: 1}
	rebooted, clone, namesake := me, me, me
	rebooted.Boot, rebooted.PID, clone.Host, namesake.Machine = "2", 2, "clone", "other"
	const uid = math.MaxInt32
	id := embeddedID(me, uid)
	if len(id) >= 128 || id != embeddedID(rebooted, uid) {
		t.Errorf("%q is too long, or does not outlast a reboot", id)
	}
	if id == embeddedID(clone, uid) || id == embeddedID(namesake, uid) || id == embeddedID(me, 0) {
		t.Errorf("%q is not unique", id)
	}
}
