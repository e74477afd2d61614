package leader_test

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A gate freezes a host at one device operation, and notes what it writes afterwards.
type gate struct {
	mu             sync.Mutex
	left           int // operations until it shuts; negative for never
	late           []testvol.Op
	shut, reopened chan struct{}
}

func newGate(left int) *gate {
	return &gate{left: left, shut: make(chan struct{}), reopened: make(chan struct{})}
}

func (g *gate) shutAfter(ops int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.left = ops
}

func (g *gate) pass(op testvol.Op) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.left--
	if g.left == -1 {
		close(g.shut)
		<-g.reopened
	}
	select {
	case <-g.reopened:
		if op.Verb == testvol.Write {
			g.late = append(g.late, op)
		}
	default:
	}
	return nil
}

// checkLateWrites compares what the old leader wrote on waking with its claim
// as its successor found it, and with all that its successor uses.
func (g *gate) checkLateWrites(t *testing.T, c *testvol.Cluster, claim format.Claim) {
	t.Helper()
	var allowed extent.Set
	allowed.AddAll(claim.Space)
	for slot, other := range claims(t, c) {
		if other.Nonce != claim.Nonce {
			allowed.RemoveAll(other.Space)
			continue
		}
		for _, at := range []int{int(format.ClaimBlocks) + slot, int(format.HeartbeatBlocks) + slot, int(format.CommitBlocks) + 2*slot, int(format.CommitBlocks) + 2*slot + 1} {
			allowed.Add(blockdev.Extent{Start: blockdev.BlockNo(at), Count: 1})
			allowed.Add(blockdev.Extent{Start: blockdev.BlockNo(at + format.CopyDistance), Count: 1})
		}
	}
	state := storedState(t, c)
	for _, op := range g.late {
		if !allowed.Contains(op.Blocks) || op.Kind == blockdev.KindTree && !state.TreeSpace.Contains(op.Blocks) {
			t.Errorf("the deposed leader did %v, with a claim to %v", op, claim.Space)
		}
	}
}

func claimOf(t *testing.T, c *testvol.Cluster, nonce uint64) format.Claim {
	all := claims(t, c)
	if i := slices.IndexFunc(all[:], func(c format.Claim) bool { return c.Nonce == nonce }); i >= 0 {
		return all[i]
	}
	return format.Claim{Nonce: nonce}
}

// The leader freezes at each operation of a commit in turn, and wakes once it has a successor.
func TestPausedLeaderCannotAcknowledge(t *testing.T) {
	pauseCommit(t, "carried", 4, false)
	pauseCommit(t, "with nodes", 6, true)
}

// overflowCommitBlock adds to a request more changes of the tree than a commit block holds: it
// returns every other block of a grant that is made for the purpose.
func (l candidate) overflowCommitBlock(t *testing.T, member uint64, request *leaderpb.CommitRequest) {
	const runs = format.MaxTreeEdits / 8
	reply, err := l.Commit(t.Context(), &leaderpb.CommitRequest{Member: member, Number: 1, Pools: []*leaderpb.PoolRequest{{Need: 2 * runs}}})
	must(t, err)
	grant := reply.GetPools()[format.Meta].GetExtents()[0]
	for i := range uint64(runs) {
		request.Pools[format.Meta].Returned = append(request.Pools[format.Meta].Returned, &leaderpb.Extent{Start: grant.GetStart() + 2*i, Count: 1})
	}
}

func pauseCommit(t *testing.T, name string, steps int, spill bool) {
	refused := 0
	for ops := range steps + 3 {
		t.Run(fmt.Sprint(name, " after ", ops), func(t *testing.T) {
			c, g := newCluster(t), newGate(-1)
			o := options(t, testvol.Watch(c.Disk.Attach(), g.pass))
			old := startLeader(t, o)
			member := old.admit(t)
			request := wantData(member, 2, 10)
			if spill {
				old.overflowCommitBlock(t, member, request)
			}
			g.shutAfter(ops)
			answer := make(chan error, 1)
			go func() {
				_, err := old.Commit(t.Context(), request)
				answer <- err
			}()
			<-g.shut
			claim := claimOf(t, c, o.Nonce)
			next := startLeader(t, options(t, c.Disk.Attach()))
			adopted := storedState(t, c).Members[format.MemberID(member)].LastRequest == 2
			reply, err := next.Commit(t.Context(), request)
			must(t, err)

			close(g.reopened)
			if err := <-answer; err != nil {
				refused++
			} else if !adopted {
				t.Error("the old leader acknowledged what its successor had not found")
			}
			if _, err := old.Commit(t.Context(), wantData(member, 3, 10)); err == nil {
				t.Error("the old leader acknowledged a later request")
			}
			must(t, old.Close())
			g.checkLateWrites(t, c, claim)
			granted := &storedState(t, c).Members[format.MemberID(member)].Granted[format.Data]
			if granted.Blocks() != 10 || !granted.Contains(reply.GetPools()[format.Data].GetExtents()[0].Blocks()) {
				t.Errorf("the member has %d blocks, and was told %v", granted.Blocks(), reply.GetPools())
			}
			must(t, next.Close())
			testcheck.Volume(t, c.Volume())
		})
	}
	if refused < steps {
		t.Errorf("only %d pauses fell within the commit", refused)
	}
}

// A candidate freezes at each operation of taking over. Of it and the next, one at most serves.
func TestPausedCandidate(t *testing.T) {
	for ops, reached := 0, true; reached; ops++ {
		t.Run(fmt.Sprint("after ", ops), func(t *testing.T) {
			c, g := newCluster(t), newGate(-1)
			first := startLeader(t, options(t, c.Disk.Attach()))
			member := first.admit(t)
			must(t, first.Close())

			o := options(t, testvol.Watch(c.Disk.Attach(), g.pass))
			// etcd keeps two candidates from one slot; see reserveSlot.
			o.Coordinator = c.Elections.Join()
			slow, found := startCandidate(t, o), make(chan struct{})
			g.shutAfter(ops)
			go func() {
				_, _ = slow.Find(t.Context()) // the commits below show who won
				close(found)
			}()
			<-g.shut
			reached = storedState(t, c).Commit.Term < 3
			c.Elections.Depose()
			o = options(t, c.Disk.Attach())
			o.Coordinator = c.Elections.Join()
			quick := startLeader(t, o)
			_, err := quick.Commit(t.Context(), wantData(member, 1, 10))
			must(t, err)

			close(g.reopened)
			<-found
			acknowledged := uint64(1)
			for _, l := range []candidate{slow, quick} {
				if _, err := l.Commit(t.Context(), wantData(member, acknowledged+1, 10)); err == nil {
					acknowledged++
				}
			}
			must(t, slow.Close())
			must(t, quick.Close())
			if got := storedState(t, c).Members[format.MemberID(member)].Granted[format.Data].Blocks(); acknowledged > 2 || got < 10*acknowledged {
				t.Errorf("%d requests were acknowledged, and %d blocks are granted", acknowledged, got)
			}
			testcheck.Volume(t, c.Volume())
		})
	}
}

func TestRepeatedRequestIsAppliedOnce(t *testing.T) {
	c := newCluster(t)
	l := startLeader(t, options(t, c.Disk.Attach()))
	member := l.admit(t)
	reply, err := l.Commit(t.Context(), wantData(member, 1, 10))
	must(t, err)
	spend := wantData(member, 2, 5)
	spend.Pools[format.Data].Returned = reply.GetPools()[format.Data].GetExtents()
	for try := range 4 {
		if try == 2 {
			must(t, l.Close())
			l = startLeader(t, options(t, c.Disk.Attach()))
		}
		reply, err := l.Commit(t.Context(), spend)
		must(t, err)
		told := reply.GetPools()[format.Data].GetExtents()
		if has := storedState(t, c).Members[format.MemberID(member)].Granted[format.Data].Blocks(); has != 5 || len(told) != 1 || told[0].GetCount() != 5 {
			t.Fatalf("try %d: the member has %d blocks, and was told %v", try, has, told)
		}
	}
	spend.Number++
	if _, err := l.Commit(t.Context(), spend); err == nil {
		t.Error("a member returned blocks that it does not have")
	}
	must(t, l.Close())
	testcheck.Volume(t, c.Volume())
}
