package leader

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// maxLockWaits is more than anyone reads.
const maxLockWaits = 1000

// status reads only the leader's memory, and changes nothing.
func (t *term) status() (*leaderpb.Status, error) {
	out := &leaderpb.Status{Requests: t.members.requests.Load()}
	err := t.commits.submit(func() error {
		totals := t.commits.state.Version().Totals()
		out.Segments, out.Damaged, out.Compactions = totals.Segments, totals.DamagedRanges, t.commits.compactor.finished
		t.members.mu.Lock()
		defer t.members.mu.Unlock()
		t.describeMembers(out)
		now := time.Now()
		t.relay.describe(out, now)
		out.LongestLock = int64(t.members.longestLockWait(now))
		return nil
	})
	if err != nil {
		return nil, err
	}
	out.Root = t.commits.root.Load().root
	return out, nil
}

// describeMembers runs on the commit goroutine, under memberTable.mu.
func (t *term) describeMembers(out *leaderpb.Status) {
	for _, id := range slices.Sorted(maps.Keys(t.commits.state.Members)) {
		record := t.commits.state.Members[id]
		if record.Nonce == t.nonce {
			out.Leader = uint64(id)
		}
		if record.Status == format.Gone {
			continue
		}
		described := &leaderpb.Member{Id: uint64(id), Record: record.Encode()}
		if m := t.members.byID[id]; m != nil {
			described.Connected, described.Silence = m.session != nil, int64(max(m.silence, 0))*int64(volume.HeartbeatInterval)
			described.Hung = m.hung
		}
		out.Members = append(out.Members, described)
	}
}

// longestLockWait is the age of the oldest request for a lock. The caller holds mu.
func (t *memberTable) longestLockWait(now time.Time) (longest time.Duration) {
	for _, m := range t.byID {
		for _, since := range m.waiting {
			longest = max(longest, now.Sub(since))
		}
	}
	return longest
}

// listLockWaits lists the requests for locks and file locks that are waiting, the oldest first.
func (t *memberTable) listLockWaits() *leaderpb.LockWaits {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	var waits []*leaderpb.LockWait
	for _, m := range t.byID {
		for want, since := range m.waiting {
			waits = append(waits, &leaderpb.LockWait{Member: uint64(m.id), Waited: int64(now.Sub(since)), Range: leaderpb.FromLockRequest(want)})
		}
	}
	for _, r := range t.fileLocks.queue {
		waits = append(waits, &leaderpb.LockWait{Member: uint64(r.member.id), Waited: int64(now.Sub(r.since)), File: leaderpb.FromFileLock(r.lock)})
	}
	slices.SortFunc(waits, func(a, b *leaderpb.LockWait) int { return cmp.Compare(b.GetWaited(), a.GetWaited()) })
	out := &leaderpb.LockWaits{Waits: waits[:min(len(waits), maxLockWaits)], Count: uint32(len(waits))}
	for _, w := range out.Waits {
		t.addHolders(w)
	}
	return out
}

func (t *memberTable) addHolders(w *leaderpb.LockWait) {
	if w.GetRange() != nil {
		for _, holder := range t.locks.table.Blockers(lock.Owner(w.GetMember()), w.GetRange().Lock()) {
			w.Holders = append(w.Holders, uint64(holder))
		}
	} else if held, found := t.fileLocks.table.Conflict(w.GetFile().Lock()); found {
		w.Holders, w.HolderPid = []uint64{held.Owner.Node}, held.PID
	}
}
