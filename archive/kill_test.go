package archive

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/client"
)

const (
	childVariable = "SCOUT_TEST_AGENT"
	stepsVariable = "SCOUT_TEST_STEPS"
)

// runChild is an agent that kills itself at its nth step in a repo, after
// committing all that it has recorded if n is odd.
func runChild(device string) {
	n, err := strconv.ParseInt(os.Getenv(stepsVariable), 10, 64)
	if err != nil {
		panic(err)
	}
	var repos spy
	agent := New(Options{})
	agent.tuning.poll, agent.tuning.open = 20*time.Millisecond, repos.open
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	c, err := client.Join(ctx, device, client.Options{Agent: agent, NoKill: true})
	if err != nil {
		panic(err)
	}
	var steps atomic.Int64
	step := func(ctx context.Context, name string) error {
		if steps.Add(1) != n {
			return nil
		}
		if n%2 == 1 {
			_ = c.Sync(ctx)
		}
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		return hang(ctx, name)
	}
	repos.beforePut.set(step)
	repos.afterPut.set(step)
	repos.beforeRead.set(step)
	panic(fmt.Sprint("the agent was not killed: ", agent.Run(ctx, c)))
}

func (s *site) runAgentUntilKilled(steps int) {
	s.Helper()
	child := exec.CommandContext(s.ctx, os.Args[0])
	child.Env = append(os.Environ(), childVariable+"="+s.image, fmt.Sprint(stepsVariable, "=", steps))
	out, err := child.CombinedOutput()
	if child.ProcessState == nil || child.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGKILL {
		s.Fatalf("the agent ended with %v: %s", err, out)
	}
}

func TestNoFileIsLostWhenTheAgentIsKilled(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	s.configure(s.repo("cold", `chunk_size = "64K"`) + soon)
	inos := s.createMany(100, 3000)
	data := random(1, 2*mib)
	large := s.create(client.Root, "large", data)
	for _, steps := range []int{2, 9} {
		s.runAgentUntilKilled(steps)
		s.expectState(large, client.StateNew)
	}
	leave := s.startAgent()
	s.awaitArchived(append(inos, large)...)
	s.awaitIdle()
	leave()

	s.release(append(inos, large)...)
	read := make(chan error)
	go func() { read <- s.compare(large, 0, data) }()
	s.runAgentUntilKilled(20)
	s.startAgent()
	s.must(<-read)
	for i, ino := range inos {
		s.expect(ino, random(uint64(i), 3000))
	}
}
