package sharing

import (
	"context"
	"iter"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

// Names that differ only in their last number, such as rank7.00001.dat and rank7.00002.dat, are a
// family. A program that makes many files most often keeps to families of its own, so one sublock
// covers a whole family. After a conflict, the leader grants only single names for a while.

const (
	// maxNames is the most names that one request asks for.
	maxNames = 1024
	// Two nodes that each ask for busyRequests single names within busyTime do better to take turns.
	// A turn then has many names, and costs less than a request for each.
	busyRequests = 64
	busyTime     = 64 * time.Millisecond
)

// hashOf returns what stands for a name, or for its family, in a request. Where two collide, the
// second node to ask is refused, so the hash need only be the same on all nodes. It is FNV-1a.
func hashOf(name string, family bool) uint64 {
	const digits = "0123456789"
	head, tail := name, ""
	if family {
		end := strings.LastIndexAny(name, digits) + 1
		head, tail = strings.TrimRight(name[:end], digits), name[end:]
	}
	hash := uint64(14695981039346656037)
	for _, part := range [...]string{head, "/", tail} {
		for i := range len(part) {
			hash = (hash ^ uint64(part[i])) * 1099511628211
		}
	}
	return hash
}

// LockName returns once no other node has made a name since the directory came to be shared, nor
// will for as long as it is. Otherwise it returns ErrUnshared. If it has to ask the leader, it
// also asks for the names in next, which may be nil.
func (h *Holding) LockName(ctx context.Context, name string, next iter.Seq[string]) error {
	hash := hashOf(name, !h.narrow)
	if _, held := h.names[hash]; held {
		return nil
	}
	req := &leaderpb.SublockRequest{Names: []uint64{hash}, Families: !h.narrow}
	if next != nil {
		req.Names = h.appendMissing(req.Names, next)
	}
	reply, err := h.ask(ctx, req)
	if err != nil {
		return err
	}
	if reply.GetNarrow() && !h.narrow {
		h.narrow = true
		return h.LockName(ctx, name, next)
	}
	if reply.GetGranted() == 0 || len(req.Names) == 1 && reply.GetSharers() <= 2 && h.asksTooOften() {
		return ErrUnshared
	}
	for _, granted := range req.Names[:min(int(reply.GetGranted()), len(req.Names))] {
		h.names[granted] = struct{}{}
	}
	return nil
}

// asksTooOften counts a request for a single name. It reports true if those are frequent, and are for most of the names that are made.
func (h *Holding) asksTooOften() bool {
	h.requests++
	if h.requests%busyRequests != 0 {
		return false
	}
	now, changes := h.now(), h.changes.Load()
	often := now.Sub(h.countedAt) < busyTime && changes-h.changesCounted < 2*busyRequests
	h.countedAt, h.changesCounted = now, changes
	h.tooCostly.Store(often)
	return often
}

func (h *Holding) appendMissing(hashes []uint64, names iter.Seq[string]) []uint64 {
	seen := 0
	for name := range names {
		hash := hashOf(name, !h.narrow)
		if _, held := h.names[hash]; !held && hash != hashes[len(hashes)-1] {
			hashes = append(hashes, hash)
		}
		seen++
		if seen == maxNames {
			break
		}
	}
	return hashes
}
