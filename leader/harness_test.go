package leader_test

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/rpc/trust"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/leader"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newCluster(t testing.TB) *testvol.Cluster {
	c := testvol.New(t, 16, 4)
	c.Options.Log = slog.New(slog.DiscardHandler)
	return c
}

func finish(t testing.TB, c *testvol.Cluster) {
	t.Helper()
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

// options gives a candidate an election of its own, which it always wins, as
// if etcd had lost its data. Only the device stands between such leaders.
func options(t testing.TB, dev blockdev.Device) leader.Options {
	v, err := volume.OnDevice(dev)
	must(t, err)
	o := leader.Options{
		Volume: v, Coordinator: election.NewLocal().Join(), Listen: "127.0.0.1:0",
		Nonce: rand.Uint64() | 1, Log: slog.New(slog.DiscardHandler),
	}
	o.Trust, err = trust.Config(v.Super.ClusterKey)
	must(t, err)
	o.Process, err = process.Self()
	must(t, err)
	return o
}

// A candidate comes with a connection to it, for a test to play the members.
type candidate struct {
	*leader.Candidate
	leaderpb.LeaderClient
}

func startCandidate(t testing.TB, o leader.Options) candidate {
	c, err := leader.NewCandidate(o)
	must(t, err)
	conn, err := leaderpb.Dial(c.Address(), o.Trust)
	must(t, err)
	t.Cleanup(func() { _, _ = conn.Close(), c.Close() })
	return candidate{c, leaderpb.NewLeaderClient(conn)}
}

func startLeader(t testing.TB, o leader.Options) candidate {
	t.Helper()
	c := startCandidate(t, o)
	_, err := c.Find(t.Context())
	must(t, err)
	return c
}

// admit makes a member that never pings, and so stays until the leader expels it.
func (c candidate) admit(t testing.TB) uint64 {
	t.Helper()
	member, err := c.sendHello(t, &leaderpb.Hello{Nonce: rand.Uint64(), Protocol: rpc.Protocol})
	must(t, err)
	return member
}

// sendHello opens a session as this process, and returns the member id that it is given.
func (c candidate) sendHello(t testing.TB, hello *leaderpb.Hello) (uint64, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	self, err := process.Self()
	must(t, err)
	stream, err := c.Attend(ctx)
	must(t, err)
	hello.Process = self.Encode()
	must(t, stream.Send(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Hello{Hello: hello}}))
	down, err := stream.Recv()
	return down.GetWelcome().GetMember(), err
}

func wantData(member, number, blocks uint64) *leaderpb.CommitRequest {
	return &leaderpb.CommitRequest{Member: member, Number: number, Pools: []*leaderpb.PoolRequest{{}, {Need: blocks}}}
}

// storedState reads the leader's state from the device, again if a commit gets in the way.
func storedState(t testing.TB, c *testvol.Cluster) (s *volume.State) {
	t.Helper()
	v := c.Volume()
	testvol.Await(t, "a readable tree", func() bool {
		commit, err := v.LastCommit()
		must(t, err)
		commit, _, err = v.ReadLog(commit)
		if err == nil {
			s, err = volume.Load(btree.NewReader(v.Meta, v.ID, 64), commit)
		}
		return err == nil
	})
	return s
}

func claims(t testing.TB, c *testvol.Cluster) volume.Claims {
	t.Helper()
	all, err := c.Volume().NewClaimReader().Read()
	must(t, err)
	return all
}

// put makes a file and syncs it.
func put(ctx context.Context, n *testvol.Node, name string, data []byte) (format.Ino, error) {
	a, err := n.Make(ctx, format.RootIno, name, fs.Spec{})
	if err == nil {
		_, err = n.Write(ctx, a.Ino, data, 0, fs.WriteOptions{})
	}
	if err == nil {
		err = n.Node.Commits.Sync(ctx)
	}
	return a.Ino, err
}

func expectFile(t testing.TB, n *testvol.Node, name, want string) {
	t.Helper()
	a, err := n.Lookup(t.Context(), format.RootIno, name)
	must(t, err)
	got := make([]byte, a.Size)
	if _, _, err := n.Read(t.Context(), a.Ino, got, 0, filedata.ReadOptions{}); err != nil || string(got) != want {
		t.Fatalf("%s holds %q, want %q: %v", name, got, want, err)
	}
}
