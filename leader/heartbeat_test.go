package leader_test

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A successor dates all leases by the last heartbeat, so none may be given without one.
func TestEveryLeaseFollowsABeat(t *testing.T) {
	t.Parallel()
	var beats atomic.Int64
	c := newCluster(t)
	l := startLeader(t, options(t, testvol.Watch(c.Disk.Attach(), func(op testvol.Op) error {
		if op.Verb == testvol.Write && op.Kind == format.KindHeartbeat {
			time.Sleep(20 * time.Millisecond) // An answer that did not wait would overtake it.
			beats.Add(1)
		}
		return nil
	})))
	self, err := process.Self()
	must(t, err)
	stream, err := l.Attend(t.Context())
	must(t, err)
	hello := &leaderpb.ToLeader{Body: &leaderpb.ToLeader_Hello{Hello: &leaderpb.Hello{Nonce: 1, Process: self.Encode(), Protocol: rpc.Protocol}}}
	for _, up := range []*leaderpb.ToLeader{hello, {Body: &leaderpb.ToLeader_Ping{Ping: 1}}, {Body: &leaderpb.ToLeader_Ping{Ping: 2}}} {
		time.Sleep(50 * time.Millisecond)
		before := beats.Load()
		must(t, stream.Send(up))
		down, err := stream.Recv()
		must(t, err)
		if beats.Load() == before {
			t.Errorf("%v came with no beat since it was asked for", down)
		}
	}
}

func TestSuccessorWaitsOutTheOldLeadersLease(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	o := options(t, c.Disk.Attach())
	o.Process = testvol.RemoteProcess
	g := newGate(-1)
	o.Volume.Meta = testvol.Watch(o.Volume.Meta, g.pass)
	old, next := startLeader(t, o), startCandidate(t, options(t, c.Disk.Attach()))
	// A long look at a leader that then beats again must count for nothing.
	next.WatchHeartbeats()
	time.Sleep(time.Second)
	asked := time.Now()
	stream, err := old.Attend(t.Context())
	must(t, err)
	must(t, stream.Send(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Hello{Hello: &leaderpb.Hello{Nonce: o.Nonce, Process: o.Process.Encode(), Protocol: rpc.Protocol}}}))
	down, err := stream.Recv()
	must(t, err)
	g.shutAfter(0)
	<-g.shut
	defer close(g.reopened)

	_, err = next.Find(t.Context())
	must(t, err)
	testvol.Await(t, "the old leader to be lost", func() bool {
		return storedState(t, c).Members[format.MemberID(down.GetWelcome().GetMember())].Status == format.Lost
	})
	if waited := time.Since(asked); waited < leaderpb.Lease {
		t.Errorf("it was expelled %v into its lease", waited)
	}
}
