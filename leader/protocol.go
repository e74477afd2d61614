package leader

import (
	"fmt"
	"log/slog"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
)

// refuseProtocol answers a node that speaks another protocol. Of the two, the one that
// joined later must go. That is this one if it won an election as it started:
// to lead on would expel every node that was at work.
func (t *term) refuseProtocol(hello *wire.Hello) error {
	if t.members.joinedBefore(format.MemberID(hello.GetMember()), t.nonce) {
		t.life.stop(otherProtocol(hello.GetProtocol(), wire.Protocol))
		return t.life.unavailable()
	}
	peer, _ := process.Decode(hello.GetProcess()) // only for the log
	t.log.Warn("refused a node that speaks another protocol",
		slog.String("host", peer.Host), slog.Uint64("protocol", uint64(hello.GetProtocol())))
	return status.Error(codes.FailedPrecondition, otherProtocol(wire.Protocol, hello.GetProtocol()).Error())
}

// joinedBefore reports whether id is a member that joined before the node with this nonce.
func (t *memberTable) joinedBefore(id format.MemberID, nonce uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, m := range t.byID {
		if m.record.Nonce == nonce && m.id < id {
			return false
		}
	}
	return t.byID[id] != nil && !t.byID[id].removed
}

func otherProtocol(volume, newcomer uint32) error {
	return fmt.Errorf("the volume's nodes speak protocol %d and this one speaks %d; run their release of Scout here, or stop them all first",
		volume, newcomer)
}
