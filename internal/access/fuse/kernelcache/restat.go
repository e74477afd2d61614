package kernelcache

import (
	"context"
	"log/slog"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/restat"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A restatOutcome is what came of having the helper process stat an inode.
type restatOutcome uint8

const (
	notNeeded restatOutcome = iota
	applied
	discarded
	// discardedWhileBlocked adds that a call which changes the size may be waiting for a page's lock.
	// The kernel takes no size until that call ends.
	discardedWhileBlocked
	// pathLocked means that the helper could not get past a directory's lock.
	pathLocked
	unreachable
)

var restatOutcomes = [...]restatOutcome{
	restat.Applied: applied, restat.Discarded: discarded, restat.Blocked: pathLocked, restat.Unreachable: unreachable,
}

func (in *inodeState) needsRestat() bool { return in != nil && (in.high > in.size || in.staleAccess) }

// restat makes one try at lowering the kernel's size and renewing its access. The rest of the attributes are those in a.
//
// The answer is no larger than what the kernel may have already, because growth is left to Raise.
// Replies that are on their way are waited for first, since one that was applied later would undo
// the answer. If another is sent meanwhile, the bounds stay as that has left them.
func (cr *Corrector) restat(ctx context.Context, a *inode.Attr) restatOutcome {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[a.Ino]
	if !in.needsRestat() {
		return notNeeded
	}
	c := in.correcting()
	if cr.await(ctx, c, func() bool { return !in.needsRestat() || c.isIdle() && c.resizes == 0 }) != nil {
		return discarded
	}
	if !in.needsRestat() {
		return notNeeded
	}
	answer := *a
	in.update(&answer)
	answer.Size = min(in.size, in.high)
	c.restating, c.setsAtRestat = &answer, c.sets
	c.truncations++
	cr.mu.Unlock()

	isBlocked := cr.unapplied.await(a.Ino, RaisesSize)
	outcome, finished := cr.runHelper(&answer)

	cr.mu.Lock()
	if outcome == applied && c.sets == c.setsAtRestat {
		in.low, in.high = answer.Size, answer.Size
		in.staleAccess = in.access != accessOf(&answer)
	}
	c.restating, c.ended = nil, time.Now()
	c.wake()
	go cr.endTruncation(a.Ino, in, answer.Size, finished)
	if outcome == discarded && isBlocked {
		return discardedWhileBlocked
	}
	return outcome
}

// runHelper also returns a channel that is closed once the helper's stat has returned.
func (cr *Corrector) runHelper(a *inode.Attr) (restatOutcome, <-chan struct{}) {
	ended := make(chan struct{})
	close(ended)
	major, minor := cr.kernel.conn.Device()
	call, err := cr.Helper.Stat(restat.Mount{Dir: cr.kernel.conn.Dir(), Major: major, Minor: minor},
		restat.Attrs{Ino: uint64(a.Ino), Size: a.Size, Mode: a.Mode, UID: a.UID, GID: a.GID})
	if err != nil {
		cr.log.Debug("no helper", slog.String("error", err.Error()))
		return unreachable, ended
	}
	select {
	case outcome := <-call.Outcome:
		return restatOutcomes[outcome], call.Finished
	case <-time.After(correctTimeout):
		return unreachable, ended
	}
}

// endTruncation waits for the kernel to truncate a file's pages to a size. A read that held
// that up may have brought newer data, whose part beyond the size the kernel has now zeroed.
// So the page with the end in it is dropped, before a raise can show those zeros as data.
func (cr *Corrector) endTruncation(ino format.Ino, in *inodeState, size uint64, finished <-chan struct{}) {
	<-finished
	cr.mu.Lock()
	f := in.file
	pages := f != nil && f.pages
	cr.mu.Unlock()
	if pages {
		cr.pages.Drop(ino, f, PagesOf(size, 1))
	}
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in.correction.truncations--
	in.correction.wake()
}

// giveUp leaves the correction to the request's own reply, which the kernel applies unless something comes between.
func (cr *Corrector) giveUp(a *inode.Attr) {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	if in := cr.inodes.known[a.Ino]; in != nil {
		in.low, in.high, in.staleAccess = min(in.low, in.size), in.size, false
	}
	// Without root, no directory is within the helper's reach.
	if a.Type() == format.Regular && cr.ctx.Err() == nil {
		cr.warnOnce.Do(func() {
			cr.log.Warn("cannot correct the kernel's attributes for a file, so programs may see an old size or mode; keep the volume mounted where scoutd can see it",
				slog.Uint64("inode", uint64(a.Ino)))
		})
	}
}

// HelperAttrs returns the answer to a stat that a restat has had the helper make. It reports false of any other.
// The answer needs no lock, so the kernel has it before another node can send a change.
func (cr *Corrector) HelperAttrs(h *gofuse.InHeader) (a inode.Attr, status gofuse.Status, ok bool) {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[format.Ino(h.NodeId)]
	if in == nil || in.correction == nil || in.correction.restating == nil || !cr.Helper.Owns(h.Pid) {
		return a, gofuse.OK, false
	}
	if c := in.correction; c.sets != c.setsAtRestat {
		return a, gofuse.EAGAIN, true // A later reply has set the size, and this one must not undo that.
	}
	return *in.correction.restating, gofuse.OK, true
}

// LookupAlias answers a lookup by which the helper reaches an inode. It reports false of any other.
func (cr *Corrector) LookupAlias(h *gofuse.InHeader, name string, out *gofuse.EntryOut) (status gofuse.Status, ok bool) {
	number, isAlias := restat.ParseAlias(name)
	if !isAlias || !cr.Helper.Owns(h.Pid) {
		return gofuse.OK, false
	}
	// The kernel must discard these attributes. The helper could not yet tell if it went on to wait for pages.
	cr.kernel.InvalidateAttrs(format.Ino(number))
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[format.Ino(number)]
	if in == nil {
		return gofuse.ENOENT, true
	}
	a := inode.Attr{Ino: format.Ino(number), Nlink: 1}
	in.update(&a)
	a.Size = in.low
	in.lookups++
	out.NodeId = number
	EncodeAttr(&out.Attr, &a)
	return gofuse.OK, true
}
