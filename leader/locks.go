package leader

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// lockEnv sends the lock table's messages, under the leader's mutex.
type lockEnv struct{ *leader }

// Grant adds the current root. The last holder committed before it released,
// so the root has all that was written under the lock.
func (e lockEnv) Grant(to lock.Owner, asked lock.Want, added lock.Holding) {
	grant := &wire.Grant{Asked: wire.FromWant(asked), Added: wire.FromHolding(added), Root: e.root.Load()}
	for id, m := range e.members {
		if set := m.pins[added.Range]; set != nil && lock.Owner(id) != to {
			grant.Pinned = slices.AppendSeq(grant.Pinned, set.IDs(added.Range))
		}
	}
	if m := e.members[format.MemberID(to)]; m != nil {
		delete(m.asked, asked)
		m.post(&wire.Down{Body: &wire.Down_Grant{Grant: grant}})
	}
}

func (e lockEnv) Revoke(from lock.Owner, w lock.Want) {
	e.members[format.MemberID(from)].post(&wire.Down{Body: &wire.Down_Revoke{Revoke: wire.FromWant(w)}})
}

func inodeRange(ino uint64) lock.Range { return lock.Key{Space: wire.SpaceInode, ID: ino}.Range() }

// pin records that a member has an inode open without holding its lock.
// Whoever removes the inode's last name must leave it as an orphan.
func (m *member) pin(ino uint64) {
	r := inodeRange(ino)
	if m.pins == nil {
		m.pins = map[lock.Range]*lock.Set{}
	}
	if m.pins[r] == nil {
		m.pins[r] = &lock.Set{}
	}
	m.pins[r].Add(ino)
}

func (m *member) unpin(ino uint64) {
	r := inodeRange(ino)
	if set := m.pins[r]; set != nil {
		set.Remove(ino)
		if *set == (lock.Set{}) {
			delete(m.pins, r)
		}
	}
}

func (l *leader) isPinned(ctx context.Context, asker format.MemberID, ino uint64) (answer *wire.PinAnswer, err error) {
	err = l.await(ctx, func() bool {
		answer = &wire.PinAnswer{}
		for id, m := range l.members {
			if set := m.pins[inodeRange(ino)]; id == asker || set == nil || !set.Has(ino) {
				continue
			}
			answer.Pinned = true
			if m.record.Standing == format.Active {
				answer.Members = append(answer.Members, uint64(id))
			}
		}
		return l.recovered
	})
	return answer, err
}
