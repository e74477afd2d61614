// Package cluster is one member's view of all the members: what the leader knows of
// them and of the volume's space, what each has counted, and who is doing which work.
//
// Nothing here takes a range lock or makes a node commit, so it can describe a volume
// that is stuck. The package keeps no state. A call that asks the leader waits while
// there is none, until its context ends.
package cluster

import (
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/node"
)

// A View is the cluster as one node sees it. It is safe for concurrent use.
type View struct {
	node        *node.Node
	coordinator election.Coordinator
}

// NewView returns the view of a node that has joined through a coordinator.
func NewView(n *node.Node, coordinator election.Coordinator) *View { return &View{n, coordinator} }
