package member

import (
	"log/slog"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/node"
)

// Options say how to join a volume. The zero value suits a volume on one host.
type Options struct {
	// MetaDevice is the volume's metadata device, if it is not where mkfs found it.
	MetaDevice string
	// Etcd elects the leader. With no endpoints, the nodes of this host run their own.
	Etcd Etcd
	// Listen is the address at which other nodes reach this one. The default is
	// a free port on the loopback interface.
	Listen string
	// Mount is shown for this node in the list of members.
	Mount string
	// CacheBytes limits the caches of metadata. The default is 192 MiB.
	CacheBytes int64
	// MemoryBytes limits the memory tier, which holds file data that is read often
	// or has been loaded. It is outside Go's heap, and shrinks when the host or a
	// cgroup of the process runs short. With 0 there is none.
	MemoryBytes int64
	// NoKill keeps this node, as leader, from ending a lost node's process on its own host.
	NoKill bool
	// Agent, if set, makes this node an archive agent.
	Agent Agent
	// Outside, if set, makes this node an outside agent.
	Outside recall.OutsideAgent
	// OnRevoke, if set, is called before the node gives up locks, so that its owner
	// can drop what it has cached. It must not wait for calls that are waiting
	// for locks, other than writes with WriteBack.
	OnRevoke func(*node.Revocation)
	// Clock, if set, stands in for the host's clocks where they move the volume's. It is for tests.
	Clock inode.HostClock
	// Log defaults to slog.Default.
	Log *slog.Logger
}

// Etcd names an etcd cluster and how to log in to it.
type Etcd struct {
	Endpoints                 []string
	CAFile, CertFile, KeyFile string
	User, PasswordFile        string
}

// An Agent moves file contents between the volume and the archive, for all nodes.
type Agent interface {
	// Register adds the services of package agentpb, which are called from then on.
	Register(grpc.ServiceRegistrar)
}
