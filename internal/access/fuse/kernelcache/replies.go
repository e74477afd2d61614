package kernelcache

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The kernel applies the replies to some requests whatever notifications have come first: those
// to SETATTR, CREATE, LINK, an open with O_TRUNC, and anything that makes a file longer. The
// methods here come just before such a reply. They move the bounds of the kernel's size to where
// it will put them, and have later corrections wait until it has been applied.

// BeginResize comes before a request to truncate, and done follows it. Until that request is
// answered, the kernel takes no size from other replies, so a restat would be in vain.
func (cr *Corrector) BeginResize(ino format.Ino) (done func()) {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[ino]
	if in == nil {
		return func() {}
	}
	c := in.correcting()
	c.resizes++
	return func() {
		cr.mu.Lock()
		defer cr.mu.Unlock()
		c.resizes--
		c.wake()
	}
}

// BeforeAttrReply comes before a reply that sets the kernel's attributes. It updates them, because
// another node may have changed the inode since they were read, and the reply would undo that.
// The kernel caches none of them, so only a reply with mayRaise needs to give it a larger size.
func (cr *Corrector) BeforeAttrReply(h *gofuse.InHeader, a *inode.Attr, mayRaise bool) {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	if in := cr.inodes.known[a.Ino]; in != nil {
		in.observe(a, cr.inodes.isCurrent(a))
		cr.beforeAttrReplyLocked(h, in, a, mayRaise)
	}
}

func (cr *Corrector) beforeAttrReplyLocked(h *gofuse.InHeader, in *inodeState, a *inode.Attr, mayRaise bool) {
	cr.awaitNoRaise(in)
	in.update(a)
	if !mayRaise {
		a.Size = min(a.Size, in.high) // The rest is left to Raise, which first waits for readers.
	}
	in.set(a.Size)
	in.staleAccess = false
	cr.unapplied.add(h, a.Ino, SetsSize)
}

// awaitNoRaise comes before a reply that sets the size. If that and a raise could be applied
// in either order, the kernel might zero cached bytes. A raise under way waits for nothing,
// so this cannot deadlock. The caller holds the mutex.
func (cr *Corrector) awaitNoRaise(in *inodeState) {
	if c := in.correction; c != nil {
		_ = cr.await(cr.ctx, c, func() bool { return !c.raising }) // fails only as the mount stops
	}
}

// BeforeTruncatingOpenReply comes before the reply to an open with O_TRUNC, after which the kernel sets its size to 0.
func (cr *Corrector) BeforeTruncatingOpenReply(h *gofuse.InHeader, a *inode.Attr) {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[a.Ino]
	if in == nil {
		return
	}
	in.observe(a, cr.inodes.isCurrent(a))
	cr.awaitNoRaise(in)
	in.set(0)
	cr.unapplied.add(h, a.Ino, SetsSize)
	if in.size > 0 {
		go cr.Raise(cr.ctx, a.Ino) // Another node has written to the file already.
	}
}

// BeforeExtendReply comes before the reply to a change, after which the kernel raises its size to end.
//
// For a write it waits for a correction that lowers the size. Each such reply makes the
// kernel discard the helper's, so a steady writer would keep that from ever succeeding.
func (cr *Corrector) BeforeExtendReply(h *gofuse.InHeader, ino format.Ino, end uint64, effect ReplyEffect) {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[ino]
	if in == nil {
		return
	}
	switch c := in.correction; {
	case c == nil:
	case effect == RaisesSize:
		_ = cr.await(cr.ctx, c, func() bool { return c.truncations == 0 }) // fails only as the mount stops
	default:
		c.sets++ // It cannot wait: until it is answered, the kernel takes no size from the helper.
	}
	if in.revoked && in.low < end {
		in.markBoundsPending() // Until this is applied, the kernel may have a size from before another node's change.
	}
	in.low, in.high = max(in.low, end), max(in.high, end)
	cr.unapplied.add(h, ino, effect)
}
