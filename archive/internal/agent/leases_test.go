package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/volume/format"
)

// startSpiedAgent starts an agent with a spy of its own, once prepare has set that up.
func (s *site) startSpiedAgent(prepare func(*spy)) (repos *spy, leave func()) {
	repos = &spy{}
	prepare(repos)
	s.tuning.open = repos.open
	return repos, s.startAgent()
}

// createLarge makes files that are claimed one by one. Their blocks are only reserved, so they are quick to copy.
func (s *site) createLarge(count int) (inos []format.Ino) {
	for i := range count {
		ino := s.create(format.RootIno, fmt.Sprint("large", i), random(uint64(i), 5000))
		s.must(s.Allocate(s.ctx, ino, fs.Allocation{Length: largeBytes}))
		inos = append(inos, ino)
	}
	return inos
}

func TestAgentsShareTheBacklogAndCopyNothingTwice(t *testing.T) {
	t.Parallel()
	s := newSite(t, 96)
	s.configure(s.repo("cold") + never)
	// Neither agent gets on until both have work.
	var working atomic.Int32
	meet := func(repos *spy) {
		arrive := sync.OnceFunc(func() { working.Add(1) })
		repos.beforePut.set(func(context.Context, string) error {
			arrive()
			s.await("both agents work", func() bool { return working.Load() == 2 })
			return nil
		})
	}
	first, _ := s.startSpiedAgent(meet)
	second, _ := s.startSpiedAgent(meet)
	large, small := s.createLarge(2*maxLargeShared), s.createMany(200, 100)
	s.configure(s.repo("cold") + soon)
	s.awaitArchived(slices.Concat(large, small)...)
	s.awaitIdle()

	objects, packs := map[format.ObjectID]bool{}, map[format.ObjectID]bool{}
	for _, ino := range slices.Concat(large, small) {
		id := s.parts(ino)[0].Object
		objects[id] = true
		if slices.Contains(small, ino) {
			packs[id] = true
		}
	}
	// A round may start while the follower is still adding tasks.
	if puts := first.puts.Load() + second.puts.Load(); puts != int64(len(objects)) || len(packs) > 5 {
		t.Fatalf("%d objects were written, %d are used, and %d of them hold the small files", puts, len(objects), len(packs))
	}
}

func TestAKilledAgentsClaimsAreTakenOver(t *testing.T) {
	t.Parallel()
	s := newSite(t, 96)
	s.configure(s.repo("cold") + never)
	large, killed := s.createLarge(2*maxLargeShared), make(chan struct{})
	s.repos.beforePut.set(func(ctx context.Context, _ string) error {
		select {
		case <-killed:
		case <-ctx.Done():
		}
		return nil
	})
	s.startAgent()
	go func() {
		s.await("there are two agents", func() bool {
			status, err := s.Cluster.Status(s.ctx)
			return err != nil || len(status.Agents()) == 2
		})
		time.Sleep(10 * s.tuning.poll) // for a round that began alone to find nothing
		s.configure(s.repo("cold") + soon)
	}()
	s.runAgentUntilKilled(2)
	close(killed)
	s.awaitArchived(large...)
	s.awaitIdle()
	s.release(large...)
	for i, ino := range large {
		s.must(s.compare(ino, 0, random(uint64(i), 5000)))
	}
}

func TestArchivingGoesOnWithoutEtcd(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	s.configure(s.repo("cold") + soon)
	s.tuning.takeLease = func(*cluster.View, context.Context, string) (func(), error) { return nil, errors.New("etcd is away") }
	s.startAgent()
	s.startAgent()
	large, small := s.createLarge(2), s.createMany(50, 100)
	s.archive(large[0], small[0])
	s.awaitArchived(slices.Concat(large, small)...)
	s.awaitIdle()
	s.release(small...)
	s.expect(small[49], random(49, 100))
}

func TestEachObjectIsStagedByOneOfTheAgents(t *testing.T) {
	t.Parallel()
	s := newSite(t, 32)
	s.configure(s.repo("cold") + never)
	first, _ := s.startSpiedAgent(func(*spy) {})
	second, _ := s.startSpiedAgent(func(*spy) {})
	pack := s.createMany(200, 3000)
	s.archive(pack...)
	s.release(pack...)
	for i, ino := range pack {
		s.expect(ino, random(uint64(i), 3000))
	}
	if a, b := first.reads.Swap(0), second.reads.Swap(0); min(a, b) > 0 || a+b > 30 {
		t.Fatalf("the agents read one pack %d and %d times", a, b)
	}

	var inos []format.Ino
	for seen := map[uint32]bool{}; len(seen) < 2; {
		inos = append(inos, s.offline(fmt.Sprint("alone", len(inos)), []byte("x")))
		at, err := s.Catalog.StageQueue.Locate(s.ctx, inos[len(inos)-1])
		s.must(err)
		seen[at.Affinity%2] = true
	}
	failures, err := s.Agents.StageFiles(s.ctx, append(inos, format.RootIno))
	s.must(errors.Join(append(failures[:len(inos):len(inos)], err)...))
	if a, b := first.reads.Load(), second.reads.Load(); min(a, b) == 0 || a+b != int64(len(inos)) || !errors.Is(failures[len(inos)], syscall.EISDIR) {
		t.Fatalf("the agents read %d objects %d and %d times; a directory gave %v", len(inos), a, b, failures[len(inos)])
	}
}

func (s *site) awaitWaiters(count int) (waiters []recall.Waiter) {
	s.Helper()
	s.await(fmt.Sprint(count, " readers wait"), func() bool {
		var err error
		waiters, err = s.Agents.Waiters(s.ctx)
		s.must(err)
		return len(waiters) == count
	})
	return waiters
}

func TestAReaderCanBeCancelledWhileAnAgentServesIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	ino := s.offline("f", []byte("x"))
	s.repos.beforeRead.set(hang)
	result := make(chan error)
	go func() {
		result <- s.Tiering().AwaitOnline(inode.WithRequester(s.ctx, inode.Requester{UID: 7, PID: 8}), ino)
	}()
	waiters := s.awaitWaiters(1)
	if w := waiters[0]; w.UID != 7 || w.PID != 8 || w.Ino != ino || w.Node != s.Node.ID() {
		t.Fatalf("the waiter is %+v", w)
	}
	for _, want := range []int{1, 0} {
		if n, err := s.Agents.CancelWaiters(s.ctx, waiters); n != want || err != nil {
			t.Fatal(n, err)
		}
	}
	if err := <-result; !errors.Is(err, syscall.ECANCELED) {
		t.Fatal(err)
	}
}
