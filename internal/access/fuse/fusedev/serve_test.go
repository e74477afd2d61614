package fusedev

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// make test runs this package twice: as the host is, and under scripts/with-uring.
func kernelOffersRings() bool {
	setting, _ := os.ReadFile("/sys/module/fuse/parameters/enable_uring")
	return strings.HasPrefix(string(setting), "Y")
}

func TestRingsAreUsedIfOfferedAndAllowed(t *testing.T) {
	for _, way := range []string{"syscalls", "helper"} {
		startDaemon(t, way, mountPoint(t)).want("rings", fmt.Sprint(kernelOffersRings(), nil))
		startDaemon(t, way, mountPoint(t), "nouring").want("rings", "false <nil>")
	}
}

func (d *daemon) await(command, want string) {
	d.t.Helper()
	for deadline := time.Now().Add(time.Minute); d.ask(command) != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			d.want(command, want)
		}
	}
}

func TestWaitingRequestsHoldUpNoOtherAndTakeFewThreads(t *testing.T) {
	const waiters = 400
	dir := mountPoint(t)
	var callers sync.WaitGroup
	t.Cleanup(callers.Wait)
	d := startDaemon(t, "syscalls", dir)
	must(t, unix.Stat(filepath.Join(dir, "file"), new(unix.Stat_t)))
	for range waiters {
		callers.Go(func() {
			if _, err := unix.Getxattr(filepath.Join(dir, "file"), "user.wait", nil); err != nil {
				t.Errorf("a request that waited: %v", err)
			}
		})
	}
	d.await("waiting", strconv.Itoa(waiters))
	_, err := os.Stat(filepath.Join(dir, "sub"))
	must(t, err)
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", d.cmd.Process.Pid))
	must(t, err)
	if len(threads) > waiters/2 {
		t.Errorf("%d waiting requests take %d threads", waiters, len(threads))
	}
	d.want("release", ok)
	callers.Wait()
}

func TestRequestsAndRepliesOfEverySizeArriveWhole(t *testing.T) {
	dir := mountPoint(t)
	startDaemon(t, "syscalls", dir)
	for _, size := range []int{1, 100, smallSize - 100, smallSize - 59, smallSize, 3 * smallSize, 64 << 10} {
		sent, got := make([]byte, size), make([]byte, size)
		for i := range sent {
			sent[i] = byte(i*7 + size)
		}
		must(t, unix.Setxattr(dir, "user.value", sent, 0))
		n, err := unix.Getxattr(dir, "user.value", got)
		if err != nil || string(got[:n]) != string(sent) {
			t.Errorf("a value of %d bytes came back otherwise: %v", size, err)
		}
	}
}

func TestEveryReplyIsReportedOnRequest(t *testing.T) {
	dir := mountPoint(t)
	d := startDaemon(t, "syscalls", dir)
	for range 20 {
		must(t, unix.Statfs(dir, new(unix.Statfs_t)))
		d.await("unreported", "0")
	}
}
