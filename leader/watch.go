package leader

import (
	"log/slog"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A member's silence is counted in ticks, not in time, so that a leader that
// was itself held up does not blame the others.
const (
	// leaseTicks outlasts any lease of this leader or an earlier one.
	leaseTicks = int(wire.Lease/volume.BeatInterval) + 2
	// patientTicks applies to a member that is there but slow.
	patientTicks = int(10 * time.Second / volume.BeatInterval)
	// hungTicks applies to a member whose path hangs. It falls silent only after
	// blockdev.HangTime, so it too gets 10 s in all. They must outlast a lease.
	hungTicks = max(patientTicks-int(blockdev.HangTime/volume.BeatInterval), leaseTicks)
	// graceTicks is the least time that a deposed leader gets to report to its successor.
	graceTicks = 2
)

// watchLoop writes the heartbeat, renews leases, and notices who has gone.
func (l *leader) watchLoop() error {
	claims := l.Volume.NewClaimReader()
	ticker := time.NewTicker(volume.BeatInterval)
	defer ticker.Stop()
	for {
		if err := l.renewLeases(claims); err != nil {
			return err
		}
		l.checkMembers()
		select {
		case l.queue <- &change{l.housekeep, make(chan error, 1)}:
		default:
		}
		select {
		case <-ticker.C:
		case <-l.tenure.Lost():
			return errDeposed
		case <-l.ctx.Done():
			return nil
		}
	}
}

// renewLeases answers only pings that came before it beat and checked the claims.
// So every lease that a deposed leader gives began before its successor's claim.
func (l *leader) renewLeases(claims *volume.ClaimReader) error {
	pings := map[*session]uint64{}
	l.mu.Lock()
	for _, m := range l.members {
		if s := m.session; s != nil && s.ping != 0 {
			pings[s], s.ping = s.ping, 0
		}
	}
	l.mu.Unlock()
	if err := l.beat(); err != nil {
		return err
	}
	if _, err := l.seat.check(claims); err != nil || !l.tenure.Valid() {
		return err
	}
	for s, ping := range pings {
		s.outbox.Post(&wire.Down{Body: &wire.Down_Pong{Pong: ping}})
	}
	return nil
}

// backdate counts the time for which no leader has beaten as silence of the
// nodes that last led. Other members get their full time to find this leader.
func (l *leader) backdate(still time.Duration) {
	for _, c := range l.seat.seen {
		for _, m := range l.members {
			if m.record.Nonce == c.Nonce && !c.Released && c.Nonce != l.Nonce {
				m.silence = min(int(still/volume.BeatInterval), leaseTicks-graceTicks)
			}
		}
	}
}

func (l *leader) checkMembers() {
	valid := l.tenure.Valid()
	l.mu.Lock()
	defer l.mu.Unlock()
	for id, m := range l.members {
		if m.out && !m.fencing {
			delete(l.members, id)
		} else if !valid {
			// Without etcd no member can find the leader, and each needs time to find etcd again.
			m.silence = leaseTicks - patientTicks
		} else {
			m.silence++
			if !m.out && m.overdue() {
				l.expel(m)
			}
		}
	}
}

// setHung notes what a member says of its path to the device.
func (l *leader) setHung(m *member, hung bool) {
	if hung && !m.hung {
		l.Log.Warn("a node's path to the device hangs; it will be put out unless the path returns", slog.Uint64("node", uint64(m.id)))
	}
	m.hung = hung
}

func (m *member) overdue() bool {
	if id, err := process.Decode(m.record.Process); err == nil && (m.session == nil || m.silence > graceTicks) {
		id.Unstick() // it may have been killed, and be unable to exit
	}
	patience := patientTicks
	if m.hung {
		patience = hungTicks
	}
	if m.session != nil {
		return m.silence > patience
	}
	switch state := process.StateOf(m.record.Process); {
	case state == process.Dead:
		return true
	case state == process.Alive || m.hung:
		return m.silence > patience
	default:
		return m.silence > leaseTicks
	}
}

// housekeep frees what belonged to processes that are now known to have stopped.
func (l *leader) housekeep() error {
	if l.space.retire(func(c format.Claim) bool { return stopped(c, 0) }) {
		l.changed = true
	}
	for _, m := range l.state.Members {
		if m.Standing == format.Lost && process.StateOf(m.Process) == process.Dead {
			l.bury(m)
		}
	}
	return nil
}
