package fuse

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

func (in *inodeState) needsRestat() bool { return in != nil && (in.high > in.size || in.oldAccess) }

// restat makes one try at lowering the kernel's size and renewing its access. The rest of the attributes are those in a.
func (k *kernel) restat(ctx context.Context, a *inode.Attr) restatOutcome {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[a.Ino]
	if !in.needsRestat() {
		return notNeeded
	}
	c := in.correcting()
	if k.await(ctx, c, func() bool { return !in.needsRestat() || c.isIdle() && c.resizes == 0 }) != nil {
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
	k.mu.Unlock()

	isBlocked := k.unapplied.await(a.Ino, raisesSize)
	outcome, finished := k.runHelper(&answer)

	k.mu.Lock()
	if outcome == applied && c.sets == c.setsAtRestat {
		in.low, in.high = answer.Size, answer.Size
		in.oldAccess = in.access != accessOf(&answer)
	}
	c.restating, c.ended = nil, time.Now()
	c.wake()
	go k.endTruncation(a.Ino, in, answer.Size, finished)
	if outcome == discarded && isBlocked {
		return discardedWhileBlocked
	}
	return outcome
}

// runHelper also returns a channel that is closed once the helper's stat has returned.
func (k *kernel) runHelper(a *inode.Attr) (restatOutcome, <-chan struct{}) {
	ended := make(chan struct{})
	close(ended)
	major, minor := k.conn.Device()
	call, err := k.helper.Stat(restat.Mount{Dir: k.conn.Dir(), Major: major, Minor: minor},
		restat.Attrs{Ino: uint64(a.Ino), Size: a.Size, Mode: a.Mode, UID: a.UID, GID: a.GID})
	if err != nil {
		k.log.Debug("no helper", slog.String("error", err.Error()))
		return unreachable, ended
	}
	select {
	case outcome := <-call.Outcome:
		return restatOutcomes[outcome], call.Finished
	case <-time.After(correctPatience):
		return unreachable, ended
	}
}

// endTruncation waits for the kernel to truncate a file's pages to a size. A read that held
// that up may have brought newer data, whose part beyond the size the kernel has now zeroed.
func (k *kernel) endTruncation(ino format.Ino, in *inodeState, size uint64, finished <-chan struct{}) {
	<-finished
	k.mu.Lock()
	f := in.file
	pages := f != nil && f.pages
	k.mu.Unlock()
	if pages {
		k.dropPages(ino, f, pagesOf(size, 1))
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	in.correction.truncations--
	in.correction.wake()
}

// abandon leaves the correction to the reply, which the kernel applies unless something comes between.
func (k *kernel) abandon(a *inode.Attr) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if in := k.inodes[a.Ino]; in != nil {
		in.low, in.high, in.oldAccess = min(in.low, in.size), in.size, false
	}
	// Without root, no directory is within the helper's reach.
	if a.Type() == format.Regular && k.ctx.Err() == nil {
		k.warnOnce.Do(func() {
			k.log.Warn("cannot correct the kernel's attributes for a file, so programs may see an old size or mode; keep the volume mounted where scoutd can see it",
				slog.Uint64("inode", uint64(a.Ino)))
		})
	}
}

// restatAnswer returns the attributes for a request that a correction has had the helper make.
// They need no lock, so the kernel has them before another node can send a change.
func (k *kernel) restatAnswer(h *gofuse.InHeader) (a inode.Attr, status gofuse.Status, ok bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[format.Ino(h.NodeId)]
	if in == nil || in.correction == nil || in.correction.restating == nil || !k.helper.Owns(h.Pid) {
		return a, gofuse.OK, false
	}
	if c := in.correction; c.sets != c.setsAtRestat {
		return a, gofuse.EAGAIN, true // A later reply has set the size, and this one must not undo that.
	}
	return *in.correction.restating, gofuse.OK, true
}

// lookupAlias answers a lookup by which the helper reaches an inode. It reports false of any other.
func (k *kernel) lookupAlias(h *gofuse.InHeader, name string, out *gofuse.EntryOut) (status gofuse.Status, ok bool) {
	number, isAlias := restat.ParseAlias(name)
	if !isAlias || !k.helper.Owns(h.Pid) {
		return gofuse.OK, false
	}
	// The kernel must discard these attributes. The helper could not yet tell if it went on to wait for pages.
	k.notifyAttrs(format.Ino(number))
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[format.Ino(number)]
	if in == nil {
		return gofuse.ENOENT, true
	}
	a := inode.Attr{Ino: format.Ino(number), Nlink: 1}
	in.update(&a)
	a.Size = in.low
	in.lookups++
	out.NodeId = number
	setAttr(&out.Attr, &a)
	return gofuse.OK, true
}
