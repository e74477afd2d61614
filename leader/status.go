package leader

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// maxLockWaits is more than anyone reads.
const maxLockWaits = 1000

// status reads only the leader's memory, and changes nothing.
func (l *leader) status() (*wire.Status, error) {
	out := &wire.Status{Requests: l.requests.Load()}
	err := l.submit(func() error {
		out.Segments, out.Compactions = uint64(len(l.state.Segments)), l.planner.finished
		for _, s := range l.state.Segments {
			out.Damaged += s.Damaged
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.describeMembers(out)
		l.describeWaits(out, time.Now())
		return nil
	})
	if err != nil {
		return nil, err
	}
	out.Root = l.root.Load()
	return out, nil
}

func (l *leader) describeMembers(out *wire.Status) {
	for _, id := range slices.Sorted(maps.Keys(l.state.Members)) {
		record := l.state.Members[id]
		if record.Nonce == l.Nonce {
			out.Leader = uint64(id)
		}
		if record.Standing == format.Gone {
			continue
		}
		described := &wire.Member{Id: uint64(id), Record: record.Encode()}
		if m := l.members[id]; m != nil {
			described.Connected, described.Silence = m.session != nil, int64(max(m.silence, 0))*int64(volume.BeatInterval)
			described.Hung = m.hung
		}
		out.Members = append(out.Members, described)
	}
}

func (l *leader) describeWaits(out *wire.Status, now time.Time) {
	out.Questions, out.Waiters = l.questions, uint32(len(l.waiters))
	for w := range l.waiters {
		out.LongestRead = max(out.LongestRead, int64(now.Sub(time.UnixMilli(w.GetSince()))))
	}
	for _, m := range l.members {
		for _, since := range m.asked {
			out.LongestLock = max(out.LongestLock, int64(now.Sub(since)))
		}
	}
}

func (l *leader) listLockWaits() *wire.LockWaits {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	var waits []*wire.LockWait
	for _, m := range l.members {
		for want, since := range m.asked {
			waits = append(waits, &wire.LockWait{Member: uint64(m.id), Waited: int64(now.Sub(since)), Range: wire.FromWant(want)})
		}
	}
	for _, r := range l.fileLocks.queue {
		waits = append(waits, &wire.LockWait{Member: uint64(r.member.id), Waited: int64(now.Sub(r.since)), File: wire.FromFileLock(r.lock)})
	}
	slices.SortFunc(waits, func(a, b *wire.LockWait) int { return cmp.Compare(b.GetWaited(), a.GetWaited()) })
	out := &wire.LockWaits{Waits: waits[:min(len(waits), maxLockWaits)], Count: uint32(len(waits))}
	for _, w := range out.Waits {
		l.addHolders(w)
	}
	return out
}

func (l *leader) addHolders(w *wire.LockWait) {
	if w.GetRange() != nil {
		for _, holder := range l.locks.Blockers(lock.Owner(w.GetMember()), w.GetRange().Lock()) {
			w.Holders = append(w.Holders, uint64(holder))
		}
	} else if held, found := l.fileLocks.table.Conflict(w.GetFile().Lock()); found {
		w.Holders, w.HolderPid = []uint64{held.Owner.Node}, held.PID
	}
}
