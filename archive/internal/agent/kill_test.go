package agent

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	childVariable = "SCOUT_TEST_AGENT"
	stepsVariable = "SCOUT_TEST_STEPS"
	// backupVariable counts the storing of the metadata backup among the steps.
	backupVariable = "SCOUT_TEST_NAMESPACE"
)

// runChild is an agent that kills itself at its nth step in a repo, after
// committing all that it has recorded if n is odd.
func runChild(device string) {
	n, err := strconv.ParseInt(os.Getenv(stepsVariable), 10, 64)
	if err != nil {
		panic(err)
	}
	var repos spy
	agent := New(nil)
	agent.tuning.poll, agent.tuning.open = 20*time.Millisecond, repos.open
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	c, err := member.Join(ctx, device, member.Options{Agent: agent, NoKill: true})
	if err != nil {
		panic(err)
	}
	var steps atomic.Int64
	step := func(ctx context.Context, name string) error {
		if steps.Add(1) != n {
			return nil
		}
		if n%2 == 1 {
			_ = c.Node.Commits.Sync(ctx)
		}
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		return hang(ctx, name)
	}
	repos.beforePut.set(step)
	repos.afterPut.set(step)
	repos.beforeRead.set(step)
	repos.aroundDelete.set(step)
	if os.Getenv(backupVariable) != "" {
		repos.aroundBackup.set(step)
	}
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
	large := s.create(format.RootIno, "large", data)
	for _, steps := range []int{2, 9} {
		s.runAgentUntilKilled(steps)
		s.expectState(large, inode.StateNew)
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

// killDuring repeats a job, each time with an agent that dies at a seeded step,
// until one lives to the end of it. It returns how many died.
func (s *site) killDuring(rng *rand.Rand, job func() error) (deaths int) {
	s.Helper()
	// The first dies at step 1, since a job may have no other.
	for steps := 1; ; steps += 1 + rng.IntN(6) {
		child := exec.CommandContext(s.ctx, os.Args[0])
		child.Env = append(os.Environ(), childVariable+"="+s.image, fmt.Sprint(stepsVariable, "=", steps), backupVariable+"=1")
		s.must(child.Start())
		exited := make(chan struct{})
		go func() {
			defer close(exited)
			_ = child.Wait() // it is killed, one way or the other
		}()
		err := node.ErrNoAgent
		for alive := true; alive && errors.Is(err, node.ErrNoAgent); err = job() {
			select {
			case <-exited:
				alive = false
			case <-time.After(10 * time.Millisecond):
			}
		}
		_ = child.Process.Kill()
		<-exited
		if err == nil {
			return deaths
		} else {
			deaths++
			if !errors.Is(err, node.ErrNoAgent) {
				s.Fatal(err)
			}
		}
	}
}

// With case 23: garbage is collected all the while, so also as an agent dies between writing a pack and recording it.
func TestTheAgentIsKilledAtSeededPointsOfEveryJob(t *testing.T) {
	t.Parallel()
	for seed := range uint64(testvol.Scale(1)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { killEveryJob(newSite(t, 16), rand.New(rand.NewPCG(seed, 23))) })
	}
}

func killEveryJob(s *site, rng *rand.Rand) {
	config := s.repo("cold", `chunk_size = "64K"`) + never + noTrash
	s.configure(config)
	inos, kept := s.createMany(60, 3000), map[format.Ino][]byte{}
	forFiles := func(ask func(context.Context, []format.Ino) ([]error, error)) func() error {
		return func() error {
			failures, err := ask(s.ctx, slices.Collect(maps.Keys(kept)))
			return errors.Join(append(failures, err)...)
		}
	}
	collects := func(request *agentpb.CollectRequest) func() error {
		return func() error { _, err := s.collect(request); return err }
	}
	kill := func(name string, job func() error) {
		if s.killDuring(rng, job) == 0 {
			s.Fatal("no agent died during", name)
		}
	}
	for i, ino := range inos {
		kept[ino] = random(uint64(i), 3000)
	}
	doomed := s.create(format.RootIno, "doomed", random(1, 200*kib))
	kept[doomed] = nil
	stop := s.collectMeanwhile()
	kill("archive", forFiles(s.Agents.Archive))
	stop()
	s.release(inos...)
	for i, ino := range inos {
		if i%5 != 0 {
			s.unlink(format.RootIno, fmt.Sprint("f", i))
			delete(kept, ino)
		}
	}
	kill("repack", collects(repackRequest))
	s.unlink(format.RootIno, "doomed")
	delete(kept, doomed)
	kill("gc", collects(gcRequest))
	kill("stage", forFiles(s.Agents.StageFiles))
	s.expectAll(kept)

	leave := s.startAgent()
	s.gc()
	s.expectNoStrays()
	leave()
	recovered, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	recovered.startAgent()
	recovered.expectAll(kept)
}

// collectMeanwhile collects garbage on the site's own node, again and again.
func (s *site) collectMeanwhile() (stop func()) {
	var stopped atomic.Bool
	var running sync.WaitGroup
	here := agentpb.NewReposClient(withoutAgent(s.Member))
	running.Go(func() {
		for ; !stopped.Load(); time.Sleep(5 * time.Millisecond) {
			if c, err := rpc.Last(here.Collect(s.ctx, gcRequest)); err != nil || len(c.Problems) > 0 {
				s.Error(c, err)
			}
		}
	})
	return func() {
		stopped.Store(true)
		running.Wait()
	}
}
