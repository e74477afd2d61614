package node

import (
	"time"

	"github.com/scout-archive/scout/internal/metrics"
)

// Counters returns where the node, and the layers above it, count what they do.
func (n *Node) Counters() *metrics.Counters { return &n.counters }

// Uptime returns how long ago the node began to join.
func (n *Node) Uptime() time.Duration { return time.Duration(n.now()) }

// Leased reports whether the node is in touch with a leader. If not, its operations wait.
func (n *Node) Leased() bool { return n.leaseLeft() > 0 }
