package leader_test

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/leader"
)

type otherEtcd struct{ election.Coordinator }

func (otherEtcd) ID() string { return "another etcd" }

func TestSecondCoordinatorNeedsATakeover(t *testing.T) {
	c := newCluster(t)
	n := c.Join()
	foreign := options(t, c.Disk.Attach())
	foreign.Coordinator = otherEtcd{foreign.Coordinator}
	expectRefusal := func() {
		t.Helper()
		_, err := startCandidate(t, foreign).Find(t.Context())
		if err == nil || errors.Is(err, leader.ErrNoLeader) || !strings.Contains(err.Error(), "takeover") {
			t.Fatalf("a second coordinator: %v", err)
		}
	}
	expectRefusal()
	if err := leader.Takeover(t.Context(), foreign); err == nil {
		t.Fatal("took over a volume in use")
	}
	_, err := put(t.Context(), n, "f", []byte("kept"))
	must(t, err)
	if storedState(t, c).Commit.Term != 2 {
		t.Error("the refused coordinator disturbed the leader")
	}

	n.Crash()
	expectRefusal()
	must(t, leader.Takeover(t.Context(), foreign))
	testcheck.Volume(t, c.Volume())
	must(t, startLeader(t, foreign).Close())
	expectFile(t, c.Join(), "f", "kept")
	finish(t, c)
	must(t, startLeader(t, foreign).Close()) // A volume that all have left can go anywhere.
}

// Leaders resign, or die with their claims in place.
func TestSlotsAndTheirSpaceAreReused(t *testing.T) {
	c := newCluster(t)
	const terms = 3 * format.Slots
	for term := range terms {
		var dead atomic.Bool
		n := c.JoinWatched(func(testvol.Op) error {
			if dead.Load() {
				return syscall.EIO
			}
			return nil
		})
		_, err := put(t.Context(), n, fmt.Sprint(term), []byte("x"))
		must(t, err)
		if term%3 == 0 {
			must(t, n.Leave())
		}
		dead.Store(true)
		n.Crash()
	}
	n := c.Join()
	for term := range terms {
		expectFile(t, n, fmt.Sprint(term), "x")
	}
	testvol.Await(t, "the space of earlier terms", func() bool {
		s := storedState(t, c)
		return len(s.Members) == 1 && s.TreeSpace.Blocks() < 600
	})
	finish(t, c)
}

func TestLostMembersSpaceWaitsForFence(t *testing.T) {
	t.Parallel() // It waits out a lease.
	c, ctx := newCluster(t), t.Context()
	var mu sync.Mutex
	var written [2]extent.Set
	join := func(i int) *testvol.Node {
		return c.JoinWatched(func(op testvol.Op) error {
			mu.Lock()
			defer mu.Unlock()
			if op.Verb == testvol.Write && (op.Kind == 0 || i == 0) {
				written[i].Add(op.Blocks)
			}
			return nil
		})
	}
	survivor := join(0)
	c.Options.Process = testvol.RemoteProcess
	lost := join(1)
	c.Options.Process = process.ID{}
	_, err := put(ctx, lost, "theirs", make([]byte, 20*blockdev.BlockSize))
	must(t, err)
	id := lost.Node.ID()
	lost.Crash()
	if err := survivor.Node.Leader.Fence(ctx, survivor.Node.ID()); err == nil {
		t.Error("an active member was confirmed off")
	}

	must(t, survivor.Unlink(ctx, format.RootIno, "theirs"))
	must(t, survivor.Node.Commits.Sync(ctx))
	member := storedState(t, c).Members[id]
	ino, err := put(ctx, survivor, "ours", nil)
	must(t, err)
	fill := func() (blocks uint64) {
		for err = nil; err == nil; {
			_, err = survivor.Write(ctx, ino, make([]byte, blockdev.BlockSize), 0, fs.WriteOptions{Append: true})
		}
		if !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}
		a, err := survivor.Stat(ctx, ino)
		must(t, err)
		return a.Blocks
	}
	c.Elections.Depose() // The next leader knows only what is on the device.
	fill()
	mu.Lock()
	for _, reach := range []*extent.Set{&written[1], &member.Granted[format.Data], &member.Granted[format.Meta]} {
		for e := range reach.All() {
			if written[0].Overlaps(e) {
				t.Errorf("%v was reused while a lost member could write there", e)
			}
		}
	}
	mu.Unlock()

	must(t, survivor.Node.Leader.Fence(ctx, id))
	if blocks := fill(); member.Status != format.Lost || blocks != 4<<8 {
		t.Errorf("the member was %v, and after the fence a file reaches %d blocks", member.Status, blocks)
	}
	finish(t, c)
}

// Each write and flush of a commit fails in turn, on the leader or on the member.
func TestFailedWriteIsNeverAcknowledged(t *testing.T) {
	for _, leads := range []bool{true, false} {
		for ops, reached := int32(0), true; reached; ops++ {
			t.Run(fmt.Sprintf("leader %v, after %d", leads, ops), func(t *testing.T) {
				c := newCluster(t)
				if !leads {
					c.Join()
				}
				var left atomic.Int32
				left.Store(1000)
				n := c.JoinWatched(func(op testvol.Op) error {
					if op.Verb != testvol.Read && op.Kind != format.KindHeartbeat && left.Add(-1) == -1 {
						return syscall.EIO
					}
					return nil
				})
				_, err := put(t.Context(), n, "before", []byte("kept"))
				must(t, err)
				left.Store(ops)
				_, err = put(t.Context(), n, "during", []byte("doubtful"))
				if reached = left.Swap(1000) < 0; reached != (err != nil) {
					t.Fatalf("an operation failed: %v; the sync returned %v", reached, err)
				}
				if reached && n.Node.Commits.Sync(t.Context()) == nil {
					t.Error("a second sync succeeded")
				}
				n.Crash()
				expectFile(t, c.Join(), "before", "kept")
				finish(t, c)
			})
		}
	}
}
