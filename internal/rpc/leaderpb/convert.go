package leaderpb

import (
	"cmp"
	"encoding/binary"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lock/filelock"
)

// FromExtent converts an extent.
func FromExtent(e blockdev.Extent) *Extent { return &Extent{Start: uint64(e.Start), Count: e.Count} }

// Blocks converts an extent.
func (e *Extent) Blocks() blockdev.Extent {
	return blockdev.Extent{Start: blockdev.BlockNo(e.GetStart()), Count: e.GetCount()}
}

// FromLockRequest converts a lock request or revoke.
func FromLockRequest(w lock.Request) *LockRequest {
	return &LockRequest{Space: uint32(w.Key.Space), Id: w.Key.ID, Mode: uint32(w.Mode)}
}

// Lock converts a lock request or revoke. An unknown mode counts as the strongest.
func (w *LockRequest) Lock() lock.Request {
	mode := lock.Mode(w.GetMode())
	if !mode.Valid() {
		mode = lock.Write
	}
	return lock.Request{Key: lock.Key{Space: uint8(w.GetSpace()), ID: w.GetId()}, Mode: mode}
}

// FromRangeRights converts rights over a range.
func FromRangeRights(h lock.RangeRights) *RangeRights {
	out := &RangeRights{Space: uint32(h.Range.Space), First: h.Range.First, Rights: make([][]byte, len(h.Rights))}
	for m, set := range h.Rights {
		if set == (lock.KeySet{}) {
			continue
		}
		out.Rights[m] = make([]byte, 0, 8*len(set))
		for _, word := range set {
			out.Rights[m] = binary.LittleEndian.AppendUint64(out.Rights[m], word)
		}
	}
	return out
}

// Lock converts rights over a range.
func (h *RangeRights) Lock() lock.RangeRights {
	out := lock.RangeRights{Range: lock.Key{Space: uint8(h.GetSpace()), ID: h.GetFirst()}.Range()}
	for m, bits := range h.GetRights() {
		for i := 0; m < len(out.Rights) && i < len(out.Rights[m]) && len(bits) >= 8; i++ {
			out.Rights[m][i], bits = binary.LittleEndian.Uint64(bits), bits[8:]
		}
	}
	return out
}

// FromFileLock converts a file lock.
func FromFileLock(l filelock.Lock) *FileLock {
	return &FileLock{
		Ino: l.Ino, Flock: l.Flock, Member: l.Owner.Node, Owner: l.Owner.ID,
		Type: uint32(l.Type), Start: l.Start, End: l.End, Pid: l.PID,
	}
}

// Lock converts a file lock.
func (l *FileLock) Lock() filelock.Lock {
	return filelock.Lock{
		Ino: l.GetIno(), Flock: l.GetFlock(), Owner: filelock.Owner{Node: l.GetMember(), ID: l.GetOwner()},
		Type: filelock.Type(l.GetType()), Start: l.GetStart(), End: l.GetEnd(), PID: l.GetPid(),
	}
}

// After reports whether r is a newer root than o, which may be nil.
func (r *Root) After(o *Root) bool {
	return r.GetTerm() > o.GetTerm() || r.GetTerm() == o.GetTerm() && r.GetNumber() > o.GetNumber()
}

// LogEnd returns the position of a member that has this root.
func (r *Root) LogEnd() *LogPosition {
	return &LogPosition{Term: r.GetTerm(), Base: r.GetLogBase(), Length: r.GetLogLength()}
}

// IsInLogOf reports whether p, which may be nil, is a position in the log that a root has.
func (p *LogPosition) IsInLogOf(r *Root) bool {
	return p != nil && p.GetTerm() == r.GetTerm() && p.GetBase() == r.GetLogBase()
}

// Versions returns the protocols that the node speaks.
func (h *Hello) Versions() rpc.Versions {
	return rpc.Versions{Oldest: cmp.Or(h.GetOldestProtocol(), h.GetProtocol()), Newest: h.GetProtocol()}
}
