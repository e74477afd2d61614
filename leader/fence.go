package leader

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lsm"
)

// killTimeout is added to the 10 s that others wait for a node which was killed while its path hung, and so cannot exit.
const killTimeout = 3 * time.Second

// writable is the inodes that a lost member held for writing. Without an
// entry in leader.suspect, it may have held any.
type writable map[lock.Range]lock.Set

// expel puts out a member that is dead or whose lease has passed. Its locks
// are handed on only once its standing is durable, so none of its commits can follow.
func (l *leader) expel(m *member) {
	m.out, m.fencing = true, true
	if m.session != nil {
		m.session.end(errExpelled)
		m.session = nil
	}
	var held writable
	if m.reported {
		held = writable{}
		for _, h := range l.locks.Held(lock.Owner(m.id)) {
			held[h.Range] = h.Rights[lock.Write]
		}
	}
	hung := m.hung
	l.tasks.Go(func() {
		failure := l.fence(m, hung)
		if l.submit(func() error { l.putOut(m.id, held, failure); return nil }) == nil {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.drop(m)
		}
	})
}

func (l *leader) putOut(id format.MemberID, held writable, fenceFailure error) {
	record := l.state.Members[id]
	switch {
	case record == nil || record.Standing != format.Active:
	case fenceFailure == nil:
		l.Log.Warn("node is dead; taking back its locks and space", slog.Uint64("node", uint64(id)))
		l.bury(record)
	default:
		l.Log.Warn("node is lost; its space stays out of use until scoutctl fence confirms that it is off",
			slog.Uint64("node", uint64(id)), slog.String("not_fenced", fenceFailure.Error()))
		record.Standing, record.Horizon = format.Lost, format.Ino(l.state.Commit.NextNumber)
		l.state.PutMember(record)
		if held != nil {
			l.suspect[id] = held
		}
	}
}

// fence makes sure that a member is off, or says why it cannot.
func (l *leader) fence(m *member, hung bool) error {
	id, err := process.Decode(m.record.Process)
	if err != nil {
		return err
	}
	switch state := id.State(); {
	case state == process.Dead:
		return nil
	case state == process.Alive && hung:
		// No signal ends a process that waits for the device, and the fence command would stop this host.
		return blockdev.ErrHung
	}
	if !l.NoKill {
		ctx, cancel := context.WithTimeout(l.ctx, killTimeout)
		defer cancel()
		if err := id.Kill(ctx); !errors.Is(err, process.ErrElsewhere) {
			return err
		}
	}
	return l.runFenceCommand(m, id)
}

func (l *leader) runFenceCommand(m *member, id process.ID) error {
	cfg, err := l.readConfig()
	if err != nil {
		return err
	}
	if len(cfg.Fence.Command) == 0 {
		return errors.New("no fence command is configured")
	}
	ctx, cancel := context.WithTimeout(l.ctx, cfg.Fence.Timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, cfg.Fence.Command[0], cfg.Fence.Command[1:]...)
	cmd.Env = append(os.Environ(), "SCOUT_VOLUME="+l.Volume.ID.String(), fmt.Sprint("SCOUT_NODE=", m.id),
		"SCOUT_HOST="+id.Host, fmt.Sprint("SCOUT_PID=", id.PID), "SCOUT_MOUNT="+m.record.Mount)
	cmd.WaitDelay = time.Second
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("fence command: %w: %.200s", err, out)
	}
	return nil
}

// readConfig needs no lock: it reads between commits, when no segment is freed.
func (l *leader) readConfig() (*config.Config, error) {
	var text []byte
	err := l.submit(func() (err error) {
		store := lsm.NewStore(l.Volume.Meta, l.Volume.ID, lsm.Options{CacheBytes: 1 << 20})
		defer store.Close()
		text, _, err = store.Get(l.state.Version(), format.ItemConfig.Key().Bytes())
		return err
	})
	if err != nil {
		return nil, err
	}
	return config.Parse(text)
}

// confirm takes the word of an operator, of a neighbour, or of a lost member itself, that it is off.
func (l *leader) confirm(id format.MemberID, self bool) error {
	return l.submit(func() error {
		switch m := l.state.Members[id]; {
		case id >= l.state.Commit.NextMember || id == 0:
			return status.Errorf(codes.NotFound, "the volume has no node %d; see scoutctl status", id)
		case m == nil:
		case m.Standing == format.Active:
			return status.Errorf(codes.FailedPrecondition, "node %d is still a member; only a lost node can be confirmed off", id)
		case !self && m.Standing == format.Lost && process.StateOf(m.Process) == process.Alive:
			// A process that has been killed lasts for as long as it has writes queued.
			return status.Errorf(codes.FailedPrecondition,
				"node %d is still running on the leader's host, and may have writes queued; its space comes back when it has exited", id)
		default:
			l.bury(m)
		}
		return nil
	})
}

// bury records that a member will never write again, as a node or as a leader.
func (l *leader) bury(m *volume.Member) {
	m.Standing = format.Gone
	l.state.PutMember(m)
	delete(l.suspect, m.ID)
	l.space.retire(func(c format.Claim) bool { return c.Nonce == m.Nonce })
}
