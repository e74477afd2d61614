// Package proc finds out through /proc what a FUSE request does not say about the thread
// that made it: its groups and capabilities, its pending signals, the system call that it
// is in, where its buffers are, and whether it has run since it was answered.
//
// The package keeps only a few open files, and nothing in it returns an error. A thread may have gone,
// be in another PID namespace, or be closed to tracing; each method then gives the answer
// for "not known". docs/semantics.md lists what that costs, under "Where scoutd sees less".
package proc

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/wait"
)

const (
	// enoughCPU is far more than the kernel needs to act on a reply.
	enoughCPU = 200 * time.Microsecond
	// RunTimeout bounds the wait for a thread that gets no CPU.
	RunTimeout = 2 * time.Second
	// unseenPause stands in for that wait where the thread is in another PID namespace.
	unseenPause = 20 * time.Millisecond
)

// A Thread is a thread's id. It is 0 for any thread in a PID namespace that this process cannot see.
type Thread uint32

// A threadState is the letter that ps shows, or 0 for a thread that has gone.
type threadState byte

const (
	runnable threadState = 'R'
	// blocked is a wait for one of the kernel's locks, such as a page's or an inode's.
	blocked threadState = 'D'
)

// read returns one of the thread's files in /proc, or nothing.
func (t Thread) read(name string) []byte {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/%s", t, name))
	return text
}

func (t Thread) state() threadState {
	// The state follows the program's name, which is in brackets and may hold any byte.
	stat := t.read("stat")
	at := bytes.LastIndexByte(stat, ')') + len(") ")
	if at >= len(stat) {
		return 0
	}
	return threadState(stat[at])
}

// IsBlocked reports whether the thread waits for one of the kernel's locks.
func (t Thread) IsBlocked() bool { return t.state() == blocked }

func (t Thread) cpuTime() time.Duration {
	first, _, _ := bytes.Cut(t.read("schedstat"), []byte(" "))
	ns, _ := strconv.ParseInt(string(first), 10, 64)
	return time.Duration(ns)
}

// WithSiblings returns all threads of the processes that some threads belong to.
func WithSiblings(threads []Thread) (all []Thread) {
	for _, t := range threads {
		if t == 0 {
			all = append(all, t)
		}
		if slices.Contains(all, t) {
			continue
		}
		siblings, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", t)) // One that has gone has none.
		for _, sibling := range siblings {
			if id, err := strconv.ParseUint(sibling.Name(), 10, 32); err == nil {
				all = append(all, Thread(id))
			}
		}
	}
	return all
}

// AwaitProgress returns once each thread has got past what the kernel was doing for it, or has to
// wait for something. They were woken at since, at the latest. It reports whether any is blocked.
func AwaitProgress(threads []Thread, since time.Time) (anyBlocked bool) {
	if slices.Contains(threads, 0) {
		time.Sleep(unseenPause - time.Since(since))
	}
	used := map[Thread]time.Duration{}
	hasProgressed := func(t Thread) bool {
		state := t.state()
		if state != runnable {
			anyBlocked = anyBlocked || state == blocked
			return true
		}
		now := t.cpuTime()
		before, seen := used[t]
		if !seen {
			used[t] = now
		}
		return seen && now-before >= enoughCPU
	}
	waiting := slices.DeleteFunc(slices.Clone(threads), hasProgressed)
	for began := time.Now(); len(waiting) > 0 && time.Since(began) < RunTimeout; {
		wait.Pause(wait.PollInterval)
		waiting = slices.DeleteFunc(waiting, hasProgressed)
	}
	return anyBlocked
}
