package node

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/node/datapath/readahead"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A root is one commit of the volume. Its items are indexed when first needed.
type root struct {
	*leaderpb.Root
	// log is all the items of the leader's log, of which the message had only the end.
	log  lsm.Batch
	base *logBase

	overlay *lsm.Overlay // of log; guarded by base.mu
}

// A logBase is what the roots of one log have in common.
type logBase struct {
	mu      sync.Mutex
	version *lsm.Version
	// overlay has the first indexed bytes of the log.
	overlay *lsm.Overlay
	indexed int
}

func (r *root) load(manifests *volume.ManifestReader) (_ *lsm.Version, _ *lsm.Overlay, err error) {
	b := r.base
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.version == nil {
		ref, err := btree.ParseRef(r.GetTree())
		if err == nil {
			b.version, err = manifests.Read(ref, format.TreeEdits(r.GetEdits()))
		}
		if err != nil {
			return nil, nil, err
		}
	}
	if r.overlay != nil || len(r.log) == 0 {
		return b.version, r.overlay, nil
	}
	if len(r.log) < b.indexed {
		b.overlay, b.indexed = nil, 0 // a later root has been read first
	}
	overlay, err := b.overlay.With(r.log[b.indexed:])
	if err != nil {
		return nil, nil, err
	}
	r.overlay, b.overlay, b.indexed = overlay, overlay, len(r.log)
	return b.version, overlay, nil
}

// followedBy returns the root for a newer commit than r, which may be nil.
func (r *root) followedBy(newer *leaderpb.Root) *root {
	next := &root{Root: newer, base: new(logBase)}
	if r.logEnd().IsInLogOf(newer) {
		next.log, next.base = r.log, r.base
	}
	tail := newer.GetLogTail()
	missing := newer.GetLogLength() - uint64(len(next.log))
	if missing > uint64(len(tail)) {
		// The leader leaves out only what it has sent before, or was told that this node has.
		panic(fmt.Sprintf("commit %d brings %d bytes of the log, and %d are missing", newer.GetNumber(), len(tail), missing))
	}
	next.log = append(next.log, tail[uint64(len(tail))-missing:]...)
	return next
}

// logEnd says how much of the leader's log the node has with this root, which may be nil.
func (r *root) logEnd() *leaderpb.LogPosition {
	if r == nil {
		return nil
	}
	return r.LogEnd()
}

// roots keeps the newest root that the node has heard of. Roots come with grants and replies, in any order.
type roots struct {
	newest atomic.Pointer[root] // nil until the node has joined
	mu     sync.Mutex           // held to replace it
	// lastSeq is the highest Seq in any of those roots, or issued by this node.
	lastSeq   atomic.Uint64
	readAhead *readahead.Reader
}

// observe takes note of a root, if it is the newest yet. r may be nil.
func (rs *roots) observe(r *leaderpb.Root) {
	rs.raiseSeq(r.GetLastSeq())
	rs.mu.Lock()
	defer rs.mu.Unlock()
	old := rs.newest.Load()
	if r == nil || old != nil && !r.After(old.Root) {
		return
	}
	if old != nil && len(old.GetLost()) > 0 {
		// The new root may say that a lost member has stopped, and its blocks are then
		// trusted again. What was read ahead may be from before its last late write.
		rs.readAhead.Invalidate()
	}
	rs.newest.Store(old.followedBy(r))
}

func (rs *roots) raiseSeq(to uint64) {
	for seen := rs.lastSeq.Load(); seen < to && !rs.lastSeq.CompareAndSwap(seen, to); {
		seen = rs.lastSeq.Load()
	}
}

// RaiseSeq has the node's later operations get numbers above one from another volume.
func (n *Node) RaiseSeq(to format.Seq) { n.roots.raiseSeq(uint64(to)) }

// logEnd is for a request whose answer brings a root.
func (rs *roots) logEnd() *leaderpb.LogPosition { return rs.newest.Load().logEnd() }

// nextSeq returns the time, unless that is not above every Seq that the node has seen or issued.
// So a host whose clock is slow still puts nothing behind a cursor that a query has returned.
func (rs *roots) nextSeq() format.Seq {
	for {
		last := rs.lastSeq.Load()
		next := max(last+1, uint64(time.Now().UnixNano()))
		if rs.lastSeq.CompareAndSwap(last, next) {
			return format.Seq(next)
		}
	}
}

// meta and data return the size and the free blocks of a region, as of the newest root.
func (rs *roots) meta() *leaderpb.Space { return rs.newest.Load().GetMeta() }
func (rs *roots) data() *leaderpb.Space { return rs.newest.Load().GetData() }
