package leader_test

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/leader"
)

const laterProtocol = rpc.Protocol + 1

func expectProtocols(t *testing.T, err error, volume, newcomer int) {
	t.Helper()
	if want := fmt.Sprintf("nodes speak protocol %d and this one speaks %d", volume, newcomer); err == nil || !strings.Contains(err.Error(), want) {
		t.Fatalf("got %v, want %q", err, want)
	}
}

func TestLeaderRefusesANewcomerOfAnotherProtocol(t *testing.T) {
	c := newCluster(t)
	l := startLeader(t, options(t, c.Disk.Attach()))
	_, err := l.sendHello(t, &leaderpb.Hello{Nonce: 7, Protocol: laterProtocol})
	expectProtocols(t, err, rpc.Protocol, laterProtocol)
	if status.Code(err) != codes.FailedPrecondition {
		t.Errorf("the refusal has code %v", status.Code(err))
	}
	if members := storedState(t, c).Members; len(members) != 0 || !l.Leading() {
		t.Errorf("the refusal left members %v; leading: %v", members, l.Leading())
	}
	must(t, l.Close())
	testcheck.Volume(t, c.Volume())
}

func TestLeaderGivesWayOnlyToAnEarlierMemberOfAnotherProtocol(t *testing.T) {
	c := newCluster(t)
	first, o := startLeader(t, options(t, c.Disk.Attach())), options(t, c.Disk.Attach())
	earlier := first.admit(t)
	_, err := first.sendHello(t, &leaderpb.Hello{Nonce: o.Nonce, Protocol: rpc.Protocol})
	must(t, err)
	later := first.admit(t)
	must(t, first.Close())

	l := startLeader(t, o)
	if _, err := l.sendHello(t, &leaderpb.Hello{Member: later, Protocol: laterProtocol}); status.Code(err) != codes.FailedPrecondition || !l.Leading() {
		t.Fatalf("a later member got %v; leading: %v", err, l.Leading())
	}
	if _, err := l.sendHello(t, &leaderpb.Hello{Member: earlier, Protocol: laterProtocol}); status.Code(err) != codes.Unavailable {
		t.Fatalf("an earlier member got %v, and would not look for the next leader", err)
	}
	_, err = l.Find(t.Context())
	expectProtocols(t, err, laterProtocol, rpc.Protocol)
	if errors.Is(err, leader.ErrNoLeader) {
		t.Error("the node that gave way would try to lead again")
	}
	testcheck.Volume(t, c.Volume())
}

// laterLeader is of a release that no longer speaks this one's protocol.
type laterLeader struct {
	leaderpb.UnimplementedLeaderServer
}

func (laterLeader) Attend(stream leaderpb.Leader_AttendServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	return status.Errorf(codes.FailedPrecondition, "protocol %d is too old", first.GetHello().GetProtocol())
}

func TestRefusedNodeStopsWithTheLeadersReason(t *testing.T) {
	c := newCluster(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := leaderpb.NewServer(options(t, c.Disk.Attach()).Trust)
	leaderpb.RegisterLeaderServer(server, laterLeader{})
	go func() { _ = server.Serve(listener) }() // ends with Stop
	defer server.Stop()
	_, _, err = c.Elections.Join().Elect(t.Context(), listener.Addr().String())
	must(t, err)

	_, err = c.TryJoin(c.Disk.Attach())
	if want := fmt.Sprintf("protocol %d is too old", rpc.Protocol); err == nil || err.Error() != want {
		t.Fatalf("got %v, want %q", err, want)
	}
}

func TestNodesOfNeighbouringReleasesRunTogether(t *testing.T) {
	l := startLeader(t, options(t, newCluster(t).Disk.Attach()))
	next := &leaderpb.Hello{Nonce: 7, Protocol: rpc.Protocol + 1, OldestProtocol: rpc.Protocol}
	if _, err := l.sendHello(t, next); err != nil {
		t.Fatalf("a node of the next release: %v", err)
	}
	_, err := l.sendHello(t, &leaderpb.Hello{Nonce: 8, Protocol: rpc.Protocol + 2, OldestProtocol: rpc.Protocol + 1})
	expectProtocols(t, err, rpc.Protocol, rpc.Protocol+2)
	_, err = l.sendHello(t, &leaderpb.Hello{Nonce: 9, Protocol: 1})
	expectProtocols(t, err, rpc.Protocol, 1)
}
