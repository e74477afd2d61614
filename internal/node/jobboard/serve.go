package jobboard

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// checkInterval is how often a board that is in use looks for workers whose node has gone.
const checkInterval = 500 * time.Millisecond

// Register adds a board to the services of a node. It is used only while that node leads.
func Register(services grpc.ServiceRegistrar, n *node.Node, view *cluster.View) {
	boardpb.RegisterBoardServer(services, &server{node: n, view: view})
}

type server struct {
	boardpb.UnimplementedBoardServer
	node  *node.Node
	view  *cluster.View
	board Board
	// checked is the node's uptime at the last check.
	checked atomic.Int64
}

func (s *server) Exchange(ctx context.Context, call *boardpb.Call) (*boardpb.Reply, error) {
	last, now := s.checked.Load(), int64(s.node.Uptime())
	if now-last >= int64(checkInterval) && s.checked.CompareAndSwap(last, now) {
		s.removeAbsent(ctx)
	}
	return s.board.Exchange(call), nil
}

// removeAbsent removes the workers whose node has gone. It removes all once another
// node leads, since new workers will then meet at that one's board.
func (s *server) removeAbsent(ctx context.Context) {
	nodes := s.board.nodes() // first, or a node that joins meanwhile would seem to have gone
	status, err := s.view.Status(ctx)
	if err != nil {
		return // the next check will tell
	}
	for id := range nodes {
		if status.Leader != s.node.ID() || !isMember(status, id) {
			s.board.removeNode(id)
		}
	}
}

func isMember(status cluster.Status, id format.MemberID) bool {
	return slices.ContainsFunc(status.Nodes, func(n cluster.Node) bool { return n.ID == id && !n.Lost })
}
