package fusedev

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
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

// startOnOneCPU runs a call in a thread of its own, and returns once that waits for the daemon or has ended.
func startOnOneCPU(t *testing.T, call func()) (ended <-chan struct{}) {
	t.Helper()
	done, thread := make(chan struct{}), make(chan int)
	go func() {
		defer close(done)
		runtime.LockOSThread()
		var first unix.CPUSet
		first.Set(0)
		if err := unix.SchedSetaffinity(0, &first); err != nil && kernelOffersRings() {
			t.Error(err)
		}
		thread <- unix.Gettid()
		call()
	}()
	for stack := fmt.Sprintf("/proc/self/task/%d/stack", <-thread); ; time.Sleep(time.Millisecond) {
		if text, err := os.ReadFile(stack); err != nil || strings.Contains(string(text), "fuse") {
			return done
		}
	}
}

// All requests come while the daemon is stopped, so most find no entry.
func TestAWaitingOpenOrTruncateHoldsUpNoOtherThoughNoFileIsOpen(t *testing.T) {
	open := func(file string) { _, _ = unix.Open(file, unix.O_RDWR, 0) }
	truncate := func(file string) { _ = unix.Truncate(file, 1) }
	quick := func(file string) { _ = unix.Statfs(file, new(unix.Statfs_t)) }
	quicks, opens, truncates := slices.Repeat([]func(string){quick}, 6), slices.Repeat([]func(string){open}, 6), slices.Repeat([]func(string){truncate}, 6)
	for i, earlier := range [][]func(string){opens, truncates, slices.Concat(quicks, opens), slices.Concat(quicks, truncates)} {
		dir := mountPoint(t)
		file := func(n int) string { return filepath.Join(dir, "file"+strings.Repeat("+", n)) }
		d := startDaemon(t, "syscalls", dir)
		d.want("close files", ok)
		_, _ = unix.Getxattr(dir, "user.none", nil) // A truncate is then a single request.
		for n := range len(earlier) + 1 {
			must(t, unix.Stat(file(n), new(unix.Stat_t)))
		}
		must(t, d.cmd.Process.Signal(unix.SIGSTOP))
		must(t, unix.Waitid(unix.P_PID, d.cmd.Process.Pid, new(unix.Siginfo), unix.WSTOPPED, nil))
		var calls []<-chan struct{}
		for n, call := range append(earlier, quick) {
			calls = append(calls, startOnOneCPU(t, func() { call(file(n)) }))
		}
		must(t, d.cmd.Process.Signal(unix.SIGCONT))
		select {
		case <-calls[len(calls)-1]:
		case <-time.After(20 * time.Second):
			t.Errorf("case %d: statfs waits for an earlier call", i)
		}
		d.want("release", ok)
		for _, ended := range calls {
			<-ended
		}
	}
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
