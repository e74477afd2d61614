package quota

import (
	"sync"
	"testing"

	"github.com/scout-archive/scout/internal/volume/format"
)

var account = format.UserAccount.Account(7)

func files(n int64) format.Usage { return format.Usage{Files: n} }

// A member has just read that the others use 900 files, of a limit of 1,000. So its slack is 10.
type member struct {
	*Shares
	t        *testing.T
	clock    int64
	setAside format.Usage
}

func newMember(t *testing.T) *member {
	m := &member{t: t, clock: 1}
	m.Shares = NewShares(new(sync.Mutex), func() int64 { return m.clock }, func(format.Account) format.Usage { return m.setAside })
	m.Update(account, files(0), files(900), m.clock)
	return m
}

func (m *member) expect(cs *Charges, more int64, taken, want Step) {
	m.t.Helper()
	if got := m.Reserve(cs.Of(account), files(more), files(1000), taken); got != want {
		m.t.Errorf("%d more files after step %d need step %d, want %d", more, taken, got, want)
	}
}

func TestReserveNamesTheStepThatMustComeFirst(t *testing.T) {
	m, cs := newMember(t), new(Charges)
	m.expect(cs, 101, None, SyncAll)
	m.expect(cs, 11, None, Sync)
	m.setAside = files(95)
	m.expect(cs, 6, None, FreeSetAside)
	m.expect(cs, 5, None, None)
	m.clock += maxAge + 1
	m.setAside = files(0)
	m.expect(cs, 1, None, Read)
	m.expect(cs, 95, Sync, None)
	m.expect(cs, 1, SyncAll, SyncAll)
}

func TestAReservationLastsUntilItIsUsedOrReleased(t *testing.T) {
	m, first, second := newMember(t), new(Charges), new(Charges)
	m.expect(first, 60, Sync, None)
	first.Add(account, files(20))
	m.ApplyLocked(first)
	m.expect(second, 41, Sync, SyncAll)
	m.Release(first)
	m.expect(second, 81, Sync, SyncAll)
	m.expect(second, 80, Sync, None)
}

func TestASlowReadDoesNotReplaceALaterOne(t *testing.T) {
	m := newMember(t)
	m.Update(account, files(0), files(1000), 3)
	m.Update(account, files(0), files(0), 2)
	m.expect(new(Charges), 1, Sync, SyncAll)
}

func TestACommitHasEachChangedShareOnce(t *testing.T) {
	m := newMember(t)
	for _, c := range []struct {
		changes []int64
		items   int
		total   int64
	}{{[]int64{2, 3}, 1, 5}, {nil, 0, 5}, {[]int64{1, -1}, 0, 5}, {[]int64{-5}, 1, 0}} {
		for _, change := range c.changes {
			var cs Charges
			cs.Add(account, files(change))
			m.ApplyLocked(&cs)
		}
		writes := m.FreezeLocked(nil, 3)
		if len(writes) != c.items || m.Own(account) != files(c.total) {
			t.Fatalf("%v give %d items and a share of %v", c.changes, len(writes), m.Own(account))
		}
		for _, w := range writes {
			stored, _ := format.ParseUsage(w.Value)
			if w.Key != account.Key(3) || w.Deleted != (c.total == 0) || stored != files(c.total) {
				t.Errorf("%v are stored as %+v", c.changes, w)
			}
		}
	}
}

func TestOnlyGrowthBeyondWhatWasApprovedIsReported(t *testing.T) {
	var cs Charges
	cs.Add(format.GroupAccount.Account(1), files(-3))
	cs.Add(account, files(5))
	cs.Of(account).Approve(files(2))
	if a, excess := cs.Unapproved(); a != account || excess != files(3) {
		t.Errorf("%v has grown by %v", a, excess)
	}
	cs.Exempt()
	if a, _ := cs.Unapproved(); a != 0 {
		t.Errorf("an exempt operation is stopped by %v", a)
	}
	newMember(t).Release(&cs)
	cs.Add(account, files(1))
	if a, _ := cs.Unapproved(); a != account {
		t.Error("the exemption outlasts its operation")
	}
}
