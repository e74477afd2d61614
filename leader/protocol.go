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

// refuse answers a node that speaks another protocol. Of the two, the one that
// joined later must go. That is this one if it won an election as it started:
// to lead on would put out every node that was at work.
func (l *leader) refuse(hello *wire.Hello) error {
	if l.joinedAfter(format.MemberID(hello.GetMember())) {
		l.stop(otherProtocol(hello.GetProtocol(), wire.Protocol))
		return l.unavailable()
	}
	peer, _ := process.Decode(hello.GetProcess()) // only for the log
	l.Log.Warn("refused a node that speaks another protocol",
		slog.String("host", peer.Host), slog.Uint64("protocol", uint64(hello.GetProtocol())))
	return status.Error(codes.FailedPrecondition, otherProtocol(wire.Protocol, hello.GetProtocol()).Error())
}

// joinedAfter reports whether id is a member of longer standing than this node.
func (l *leader) joinedAfter(id format.MemberID) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, m := range l.members {
		if m.record.Nonce == l.Nonce && m.id < id {
			return false
		}
	}
	return l.members[id] != nil && !l.members[id].out
}

func otherProtocol(volume, newcomer uint32) error {
	return fmt.Errorf("the volume's nodes speak protocol %d and this one speaks %d; run their release of Scout here, or stop them all first",
		volume, newcomer)
}
