package node

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A leader cannot see processes on other hosts, so it keeps a lost member's
// space out of use until someone says that the member is off. Nodes say so
// where they can be sure, which spares the operator.

const (
	vouchInterval = 500 * time.Millisecond
	lastWordTime  = 3 * time.Second
)

// deadNeighbours returns the members that this host can prove dead.
func (n *Node) deadNeighbours(ctx context.Context) ([]format.MemberID, error) {
	s, err := n.Status(ctx)
	var dead []format.MemberID
	for _, m := range s.GetMembers() {
		if record, err := format.ParseMember(m.GetRecord()); err == nil && n.knowsDead(record.Process) {
			dead = append(dead, format.MemberID(m.GetId()))
		}
	}
	return dead, err
}

func (n *Node) knowsDead(encoded []byte) bool {
	id, err := process.Decode(encoded)
	return err == nil && (id.State() == process.Dead || id.PredatesBoot(n.self))
}

// vouchFor confirms that members are off. The leader refuses until it has put them out.
func (n *Node) vouchFor(dead []format.MemberID) {
	for len(dead) > 0 && n.sleep(n.ctx, vouchInterval) == nil {
		dead = slices.DeleteFunc(dead, func(id format.MemberID) bool { return n.Fence(n.ctx, id) == nil })
	}
}

// lastWord confirms that this node, which has failed and shut down, will never write again.
func (n *Node) lastWord() {
	ctx, cancel := context.WithTimeout(context.Background(), lastWordTime)
	defer cancel()
	err := n.confirmOff(ctx)
	for code := status.Code(err); ctx.Err() == nil && (code == codes.FailedPrecondition || code == codes.Unavailable); code = status.Code(err) {
		time.Sleep(4 * retryPause)
		err = n.confirmOff(ctx)
	}
	if err != nil {
		n.opts.Log.Warn("could not tell the leader that this node is off; mount again on this host, or run scoutctl fence",
			slog.Uint64("node", uint64(n.ID())), slog.String("error", err.Error()))
	}
}

func (n *Node) confirmOff(ctx context.Context) error {
	address, err := n.opts.Coordinator.Leader(ctx)
	if err != nil {
		return err
	}
	conn, err := wire.Dial(address, n.trust)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = wire.NewLeaderClient(conn).Fence(ctx, &wire.MemberRef{Member: uint64(n.ID()), Self: true})
	return err
}
