package leader_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/pathmon"
)

// awaitHung waits until a node has found that its path hangs and has no leader.
func awaitHung(t *testing.T, n *testvol.Node) {
	t.Helper()
	testvol.Await(t, "a node to find its path hung", func() bool { return errors.Is(n.Node.Leader.Err(), pathmon.ErrHung) })
}

func TestHungNodeLosesTheLeadAndItsLocks(t *testing.T) {
	t.Parallel()
	for _, role := range []string{"leader", "member"} {
		t.Run(role, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t)
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			var healthy *testvol.Node
			if role == "member" {
				healthy = c.Join()
			}
			hung, path := c.JoinWithPath()
			if role == "leader" {
				healthy = c.Join()
			}
			ino, err := put(ctx, hung, "f", []byte("synced"))
			must(t, err)
			other, err := put(ctx, hung, "other", nil)
			must(t, err)
			path.Cut()
			// It cannot give up this lock without a commit, which must write the other file's data.
			_, err = hung.Write(ctx, other, []byte("unsynced"), 0, fs.WriteOptions{})
			must(t, err)
			_, err = hung.SetAttr(ctx, ino, fs.AttrChange{Size: new(uint64)})
			must(t, err)

			expectFile(t, healthy, "f", "synced")
			<-hung.Node.Context().Done()
			if cause := context.Cause(hung.Node.Context()); !errors.Is(cause, node.ErrExpelled) || !healthy.Node.Candidate.Leading() {
				t.Errorf("the hung node ended with %v; the other leads: %v", cause, healthy.Node.Candidate.Leading())
			}
			id := hung.Node.ID()
			if healthy.Node.Leader.Fence(ctx, id) == nil || storedState(t, c).Members[id].Status != format.Lost {
				t.Error("a node with writes queued was taken to be off")
			}

			path.Restore()
			if hung.Leave() == nil {
				t.Error("the hung node left as if it had committed")
			}
			testvol.Await(t, "the hung node's space", func() bool { return storedState(t, c).Members[id] == nil })
			expectFile(t, healthy, "f", "synced")
			finish(t, c)
		})
	}
}

// Answers that were on their way at the first notice would otherwise stay in the kernel's cache.
func TestHungNodeHasItsCachesDroppedTwice(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	var lapses atomic.Int32
	c.Options.OnRevoke = func(l *node.Revocation) {
		if l.All {
			lapses.Add(1)
		}
	}
	_, path := c.JoinWithPath()
	path.Cut()
	testvol.Await(t, "two notices that the lease has run out", func() bool { return lapses.Load() >= 2 })
	path.Restore()
	finish(t, c)
}

// The leader is idle, so only its heartbeat meets the hang. Of the two who might succeed it, one hangs too.
func TestHungNodeWinsNoElection(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	first, firstPath := c.JoinWithPath()
	second, secondPath := c.JoinWithPath()
	term := storedState(t, c).Commit.Term
	firstPath.Cut()
	secondPath.Cut()
	awaitHung(t, first)
	awaitHung(t, second)

	coordinator := c.Elections.Join()
	testvol.Await(t, "the lead to fall vacant", func() bool {
		_, err := coordinator.Leader(t.Context())
		return err != nil
	})
	for range 100 {
		time.Sleep(5 * time.Millisecond)
		if address, err := coordinator.Leader(t.Context()); err == nil {
			t.Fatalf("the hung node at %s has won an election", address)
		}
	}
	healthy := c.Join()
	if now := storedState(t, c).Commit.Term; !healthy.Node.Candidate.Leading() || now != term+1 {
		t.Errorf("the healthy node leads: %v; the term went from %d to %d", healthy.Node.Candidate.Leading(), term, now)
	}
	testvol.Await(t, "the leader to name both hung nodes", func() bool {
		status, err := healthy.Node.Leader.Status(t.Context())
		must(t, err)
		return status.GetMembers()[0].GetHung() && status.GetMembers()[1].GetHung()
	})
	firstPath.Restore()
	secondPath.Restore()
	_, err := put(t.Context(), first, "f", []byte("back in time"))
	must(t, err)
	expectFile(t, second, "f", "back in time")
	finish(t, c)
}

func TestAllWaitWhileEveryPathHangs(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	c.Options.Process = testvol.RemoteProcess // Such nodes are expelled soonest.
	names := []string{"a", "b", "c"}
	var nodes []*testvol.Node
	var paths []*testvol.Path
	var inos []format.Ino
	for range names {
		n, path := c.JoinWithPath()
		nodes, paths = append(nodes, n), append(paths, path)
	}
	for i, n := range nodes {
		ino, err := put(t.Context(), n, names[i], nil)
		must(t, err)
		inos = append(inos, ino)
	}
	for _, path := range paths {
		path.Cut()
	}
	synced := make(chan error, len(nodes))
	for i, n := range nodes {
		go func() {
			_, err := n.Write(t.Context(), inos[i], []byte(names[i]), 0, fs.WriteOptions{})
			synced <- errors.Join(err, n.Node.Commits.Sync(t.Context()))
		}()
	}
	for _, n := range nodes {
		awaitHung(t, n)
	}
	select {
	case err := <-synced:
		t.Fatalf("a sync returned with every path cut: %v", err)
	case <-time.After(7 * time.Second): // Longer than a leader would wait for one hung node.
	}
	// Paths do not return together, and the last leader's is the last.
	for _, i := range []int{2, 1, 0} {
		paths[i].Restore()
		time.Sleep(time.Second)
	}
	for range nodes {
		must(t, <-synced)
	}
	for i := range nodes {
		expectFile(t, nodes[(i+1)%len(nodes)], names[i], names[i])
	}
	finish(t, c)
}
