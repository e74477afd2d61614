package leader

import (
	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/lsm"
)

// A published commit is one that has been acknowledged. It never changes.
type published struct {
	// root lacks the items of the log.
	root *leaderpb.Root
	log  lsm.Batch
}

// since returns the root for a member that has the log up to some position, which may be nil.
func (p *published) since(have *leaderpb.LogPosition) *leaderpb.Root {
	tail := p.log
	if have.IsInLogOf(p.root) {
		tail = tail[min(have.GetLength(), uint64(len(tail))):]
	}
	if len(tail) == 0 {
		return p.root
	}
	root := proto.CloneOf(p.root)
	root.LogTail = tail
	return root
}

// rootFor returns the root for the next message of a member's stream. The caller holds memberTable.mu.
func (p *published) rootFor(m *member) *leaderpb.Root {
	if m.session == nil {
		return p.root // the message is dropped
	}
	root := p.since(m.session.sent)
	m.session.sent = root.LogEnd()
	return root
}
