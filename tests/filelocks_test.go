package tests

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A locker takes or drops an exclusive lock on a whole file.
type locker func(f *os.File, take, wait bool) error

func byFcntl(try, wait int) locker {
	return func(f *os.File, take, waiting bool) error {
		l, command := unix.Flock_t{Type: unix.F_UNLCK}, try
		if take {
			l.Type = unix.F_WRLCK
		}
		if waiting {
			command = wait
		}
		return unix.FcntlFlock(f.Fd(), command, &l)
	}
}

var lockers = map[string]locker{
	"fcntl": byFcntl(unix.F_SETLK, unix.F_SETLKW),
	"ofd":   byFcntl(unix.F_OFD_SETLK, unix.F_OFD_SETLKW),
	"flock": func(f *os.File, take, wait bool) error {
		how := unix.LOCK_UN
		if take {
			how = unix.LOCK_EX
		}
		if !wait {
			how |= unix.LOCK_NB
		}
		return unix.Flock(int(f.Fd()), how)
	},
}

func TestACounterUnderLocksLosesNoStep(t *testing.T) {
	c, a, b := pair(t)
	steps := scaled(100, 5000)
	for kind, lock := range lockers {
		for _, mapped := range []bool{false, true} {
			name := fmt.Sprint(kind, mapped)
			a.write(name, string(make([]byte, 8)))
			raise := func(n *node) func() error {
				f := n.open(name, os.O_RDWR)
				add := adder(c, f, mapped)
				return repeat(steps, func(int) error { return errors.Join(lock(f, true, true), add(), lock(f, false, false)) })
			}
			c.together(raise(a), raise(b))
			want := string(binary.LittleEndian.AppendUint64(nil, uint64(2*steps)))
			a.expect(name, want)
			b.expect(name, want)
		}
	}
}

// adder returns a function that adds one to the number in a file. A mapping is never synced.
func adder(c *cluster, f *os.File, mapped bool) func() error {
	if mapped {
		page, err := unix.Mmap(int(f.Fd()), 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		c.must(err)
		c.t.Cleanup(func() { c.must(unix.Munmap(page)) })
		return func() error {
			binary.LittleEndian.PutUint64(page, binary.LittleEndian.Uint64(page)+1)
			return nil
		}
	}
	return func() error {
		p := make([]byte, 8)
		if _, err := f.ReadAt(p, 0); err != nil {
			return err
		}
		_, err := f.WriteAt(binary.LittleEndian.AppendUint64(nil, binary.LittleEndian.Uint64(p)+1), 0)
		return err
	}
}

func TestALockComesFreeWithItsHolder(t *testing.T) {
	c, a, b := pair(t)
	for _, end := range []string{"close", "kill"} {
		var held []*os.File
		var got atomic.Int32
		for kind, lock := range lockers {
			mine, theirs := a.open(kind+end, os.O_RDWR|os.O_CREATE), b.open(kind+end, os.O_RDWR)
			c.must(lock(mine, true, false))
			if err := lock(theirs, true, false); !errors.Is(err, unix.EAGAIN) {
				t.Fatalf("%s held on another node: %v, want EAGAIN", kind, err)
			}
			held = append(held, mine)
			go func() {
				if lock(theirs, true, true) == nil {
					got.Add(1)
				}
			}()
		}
		c.ctl("sync", b.dir)
		if got.Load() != 0 {
			t.Fatal("a waiter got a lock that is held")
		}
		if end == "kill" {
			a.kill() // It is the leader, too.
		}
		for _, f := range held {
			f.Close()
		}
		c.eventually("the locks to come free", func() bool { return int(got.Load()) == len(lockers) })
	}
}

func TestALockComesFreeWhenItsProcessIsKilled(t *testing.T) {
	c, _, _ := pair(t)
	c.sh(`touch a/f
		(flock 9; touch locked; exec sleep 600) 9< a/f &
		until [ -e locked ]; do sleep 0.02; done
		flock -n b/f true && exit 1
		kill -9 $!; wait $! || true
		flock -w 30 b/f true`)
}

func TestByteRangeLocksAcrossNodes(t *testing.T) {
	c, a, b := pair(t)
	fa, fb := a.open("f", os.O_RDWR|os.O_CREATE), b.open("f", os.O_RDWR)
	set := func(f *os.File, command int, kind int16, start, length int64) error {
		return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
	}
	c.must(errors.Join(set(fa, unix.F_SETLK, unix.F_WRLCK, 0, 100), set(fa, unix.F_SETLK, unix.F_RDLCK, 40, 20)))
	c.must(errors.Join(set(fb, unix.F_SETLK, unix.F_RDLCK, 45, 5), set(fb, unix.F_SETLK, unix.F_WRLCK, 100, 0)))
	probe := unix.Flock_t{Type: unix.F_RDLCK, Start: 50, Len: 20}
	c.must(unix.FcntlFlock(fb.Fd(), unix.F_GETLK, &probe))
	if probe.Type != unix.F_WRLCK || probe.Start != 60 || probe.Len != 40 {
		t.Fatalf("F_GETLK found %+v, want the write lock on bytes 60 to 99", probe)
	}
	// Each waits for the other. Whichever comes second is refused, and gives way.
	var refused atomic.Int32
	cross := func(f *os.File, start int64) func() error {
		return func() error {
			err := set(f, unix.F_SETLKW, unix.F_WRLCK, start, 1)
			if errors.Is(err, unix.EDEADLK) {
				refused.Add(1)
				return set(f, unix.F_SETLK, unix.F_UNLCK, 0, 0)
			}
			return err
		}
	}
	c.together(cross(fa, 200), cross(fb, 0))
	if refused.Load() != 1 {
		t.Fatalf("%d waiters got EDEADLK, want one", refused.Load())
	}
}

func TestWaitingForALockCanBeInterrupted(t *testing.T) {
	c, a, _ := pair(t)
	f := a.open("f", os.O_RDWR|os.O_CREATE)
	c.must(lockers["flock"](f, true, false))
	// flock -w ends its wait with a timer's signal.
	if r := c.run(shCommand(`flock -w 0.2 -E 7 b/f true`)); r.code != 7 {
		t.Fatal(r)
	}
	c.must(lockers["flock"](f, false, false))
	c.sh(`flock -n a/f true`) // The abandoned request must not have taken it.
}

// A signal whose handler does not restart calls would show an interrupted request as EINTR.
func TestSignalsInterruptNoFileOperation(t *testing.T) {
	c, a, b := pair(t)
	c.sh(`cp -r "$1/src/text" origin; cd origin; git init -q; git add .; git -c user.name=t -c user.email=t@example.org commit -qm first`, goroot)
	c.sh(`setsid git clone -q --no-hardlinks origin a/clone & clone=$!
		while kill -0 $clone 2>/dev/null; do kill -WINCH -- -$clone 2>/dev/null || true; kill -CHLD $clone 2>/dev/null || true; ls -R b >/dev/null 2>&1 || true; done
		wait $clone; git -C b/clone fsck --strict; diff -r -x .git origin b/clone`)

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var done atomic.Bool
	defer done.Store(true)
	go func(thread int) {
		for ; !done.Load(); time.Sleep(50 * time.Microsecond) {
			_ = unix.Tgkill(os.Getpid(), thread, unix.SIGURG)
		}
	}(unix.Gettid())
	for i := range 200 { // Package unix, unlike os, does not retry.
		fd, err := unix.Open([]*node{a, b}[i%2].path("f"), unix.O_RDWR|unix.O_CREAT|unix.O_APPEND|unix.O_CLOEXEC, 0o644)
		c.must(err)
		_, writeErr := unix.Write(fd, []byte("x"))
		_, readErr := unix.Pread(fd, make([]byte, 1), 0)
		c.must(errors.Join(writeErr, readErr, unix.Fsync(fd), unix.Close(fd)))
	}
}
