package tests

import (
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// patience is how long a daemon may take to start, to stop or to show an effect.
const patience = 30 * time.Second

// slowed stretches the time after which the harness takes something to hang. SCOUT_SLOWDOWN
// gives the factor, on a processor that is emulated.
func slowed(limit time.Duration) time.Duration {
	factor, _ := strconv.Atoi(os.Getenv("SCOUT_SLOWDOWN"))
	return limit * time.Duration(max(factor, 1))
}

// A process is a program that runs in the background, in a process group of its own.
type process struct {
	c       *cluster
	name    string
	cmd     *exec.Cmd
	logFile string
	exited  chan struct{}
}

// spawn starts a program that is killed, at the latest, when the test ends.
func (c *cluster) spawn(name string, o command) *process {
	c.t.Helper()
	log, err := os.CreateTemp(c.dir, name+"-*.log")
	c.must(err)
	defer log.Close()
	p := &process{c: c, name: name, cmd: c.prepare(o), logFile: log.Name()}
	p.cmd.Stdout, p.cmd.Stderr = log, log
	c.must(p.launch())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.processes = append(c.processes, p)
	return p
}

// launch starts the process so that it is told if the tests die. The kernel ties
// that to the thread that started it, which therefore stays until it exits.
func (p *process) launch() error {
	p.cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM
	p.exited = make(chan struct{})
	started := make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		started <- p.cmd.Start()
		_ = p.cmd.Wait() // ProcessState tells
	}()
	return <-started
}

func (p *process) pid() int { return p.cmd.Process.Pid }

// log returns all that the process has printed so far.
func (p *process) log() string {
	text, err := os.ReadFile(p.logFile)
	if err != nil {
		p.c.t.Error(err)
	}
	return string(text)
}

func (p *process) alive() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) exitsWithin(d time.Duration) bool {
	select {
	case <-p.exited:
		return true
	case <-time.After(d):
		return false
	}
}

// signal does nothing to a process that has exited.
func (p *process) signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// signalGroup reaches the process's children too, as a terminal would.
func (p *process) signalGroup(sig syscall.Signal) {
	if p.alive() {
		_ = syscall.Kill(-p.pid(), sig) // it may have just exited
	}
}

// awaitReady waits for the line that starts with "ready".
func (p *process) awaitReady() {
	p.c.t.Helper()
	p.c.eventually(p.name+" to be ready", func() bool {
		alive := p.alive()
		ready := strings.Contains("\n"+p.log(), "\nready")
		if !ready && !alive {
			p.c.t.Fatalf("%s ended before it was ready: %v", p.name, p.cmd.ProcessState)
		}
		return ready
	})
}

// wait returns the exit code, or -1 if a signal ended the process.
func (p *process) wait() int {
	p.c.t.Helper()
	if !p.exitsWithin(slowed(patience)) {
		p.c.dumpStacks()
		p.c.t.Fatalf("%s did not exit within %v", p.name, slowed(patience))
	}
	return p.cmd.ProcessState.ExitCode()
}

// stop sends SIGTERM, and requires exit code 0.
func (p *process) stop() {
	p.c.t.Helper()
	p.signal(syscall.SIGTERM)
	if p.wait() != 0 {
		p.c.t.Fatalf("%s did not stop cleanly: %v", p.name, p.cmd.ProcessState)
	}
}

func (p *process) pause()  { p.signal(syscall.SIGSTOP) }
func (p *process) resume() { p.signal(syscall.SIGCONT) }
