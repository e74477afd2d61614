package leader

import (
	"time"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/pathmon"
	"github.com/scout-archive/scout/leader/internal/heartbeat"
)

// A member's silence is counted in ticks, not in time, so that a leader that
// was itself held up does not blame the others.
const (
	// leaseTicks outlasts any lease of this leader or an earlier one.
	leaseTicks = int(leaderpb.Lease/volume.HeartbeatInterval) + 2
	// slowTicks applies to a member that is connected or running, but slow.
	slowTicks = int(10 * time.Second / volume.HeartbeatInterval)
	// hungTicks applies to a member whose path hangs. It falls silent only after
	// pathmon.HangTime, so it too gets 10 s in all. They must outlast a lease.
	hungTicks = max(slowTicks-int(pathmon.HangTime/volume.HeartbeatInterval), leaseTicks)
	// graceTicks is the least time that a deposed leader gets to report to its successor.
	graceTicks = 2
)

// A leaseKeeper writes the heartbeat, renews members' leases, and has those expelled
// that stop asking. It has a goroutine of its own, so that a long queue of commits
// costs no member its lease.
type leaseKeeper struct {
	life       *lifetime
	leadership election.Leadership
	heartbeat  *heartbeat.Writer
	commits    *committer
	members    *memberTable
	fencer     *fencer
}

// run returns when the term ends, or with the reason why it must. Each tick waits for
// the device before it counts, so a leader whose own path hangs expels nobody.
func (k *leaseKeeper) run() error {
	claims := k.commits.vol.NewClaimReader()
	ticker := time.NewTicker(volume.HeartbeatInterval)
	defer ticker.Stop()
	for {
		if err := k.renewLeases(claims); err != nil {
			return err
		}
		k.countSilence()
		k.commits.trySubmit(k.fencer.recordStopped)
		select {
		case <-ticker.C:
		case <-k.leadership.Lost():
			return errDeposed
		case <-k.life.ctx.Done():
			return nil
		}
	}
}

// renewLeases answers only the pings that came before it wrote the heartbeat and read the
// claims. So every lease that a deposed leader gives began before its successor's claim,
// however long it is paused before it answers. A later ping waits for the next tick.
func (k *leaseKeeper) renewLeases(claims *volume.ClaimReader) error {
	pings := k.members.takePings()
	if err := k.heartbeat.Write(); err != nil {
		return err
	}
	if _, err := k.commits.slot.readClaims(claims); err != nil {
		return err
	}
	if !k.leadership.Valid() {
		return nil
	}
	for s, ping := range pings {
		s.outbox.Post(&leaderpb.ToMember{Body: &leaderpb.ToMember_Pong{Pong: ping}})
	}
	return nil
}

// backdateSilence shortens a failover. No lease has begun while the heartbeats were
// unchanged, so that time counts as silence of the nodes that led before and did not
// resign. Other members get their full time to find this leader. It must be called
// before the term's goroutines start.
func (k *leaseKeeper) backdateSilence(unchanged time.Duration) {
	slot := k.commits.slot
	for _, c := range slot.seen {
		for _, m := range k.members.byID {
			if m.record.Nonce == c.Nonce && !c.Released && c.Nonce != slot.claim.Nonce {
				m.silence = min(int(unchanged/volume.HeartbeatInterval), leaseTicks-graceTicks)
			}
		}
	}
}

// countSilence adds a tick to each member's silence, and expels those that are overdue.
func (k *leaseKeeper) countSilence() {
	valid := k.leadership.Valid()
	k.members.mu.Lock()
	defer k.members.mu.Unlock()
	for id, m := range k.members.byID {
		switch {
		case m.departed():
			delete(k.members.byID, id)
		case !valid:
			// Without etcd no member can find the leader, and each needs time to find etcd again.
			m.silence = leaseTicks - slowTicks
		default:
			m.silence++
			if !m.removed && m.overdue() {
				k.fencer.expel(m)
			}
		}
	}
}

// overdue reports whether a member should be expelled. Only a process that is known to be
// dead is expelled before its lease has run out. Any other could still be writing, or
// serving from its caches, under locks that would then be another node's.
func (m *member) overdue() bool {
	id, err := process.Decode(m.record.Process)
	if err == nil && (m.session == nil || m.silence > graceTicks) {
		id.AbortMountsIfExiting() // it may have been killed, and be unable to exit
	}
	limit := slowTicks
	if m.hung {
		limit = hungTicks
	}
	if m.session != nil {
		return m.silence > limit
	}
	switch state := process.StateOf(m.record.Process); {
	case state == process.Dead:
		return true
	case state == process.Alive || m.hung:
		return m.silence > limit
	default:
		return m.silence > leaseTicks
	}
}
