package leader

import (
	"fmt"
	"log/slog"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
)

// checkProtocol refuses a node that has no protocol in common with this one, or with some
// member that is connected: those two would call each other, and either could lead next.
//
// Of this node and the other, the one that joined later must go. That is this one if it
// won an election as it started: to lead on would expel every node that was at work.
func (t *term) checkProtocol(hello *leaderpb.Hello) error {
	theirs := hello.Versions()
	if !theirs.Overlap(rpc.Own) && t.members.joinedBefore(format.MemberID(hello.GetMember()), t.nonce) {
		t.life.stop(otherProtocol(theirs.Newest, rpc.Protocol))
		return t.life.unavailable()
	}
	for _, ours := range append([]rpc.Versions{rpc.Own}, t.members.versions()...) {
		if theirs.Overlap(ours) {
			continue
		}
		peer, _ := process.Decode(hello.GetProcess()) // only for the log
		t.log.Warn("refused a node that speaks another protocol",
			slog.String("host", peer.Host), slog.Uint64("protocol", uint64(theirs.Newest)))
		return status.Error(codes.FailedPrecondition, otherProtocol(ours.Newest, theirs.Newest).Error())
	}
	return nil
}

// versions returns the protocols of each member that is connected.
func (t *memberTable) versions() (all []rpc.Versions) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, m := range t.byID {
		if m.session != nil {
			all = append(all, m.session.versions)
		}
	}
	return all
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
